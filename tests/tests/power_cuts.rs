//! Power cuts of a real file system: three members on one ext4 image, which is shut down under load.
//!
//! It mounts a loop device, so it runs only with `YOLMT_ROOT_TESTS=1`.
#![cfg(target_os = "linux")]

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::{fd::AsRawFd, unix::fs::MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::libc;
use tokio::{sync::mpsc, task::JoinSet};
use yolmt_tests::{Cluster, Process, Stub, eventually_within, in_time, proposal, soak};

const TEST: &str = "members_start_with_every_answer_after_their_file_system_is_cut_off";
const VALUE_BYTES: usize = 64 << 10;
const CLIENTS_PER_MEMBER: usize = 3;

/// An ext4 file system in a file.
struct Image {
    file: PathBuf,
    mount_point: PathBuf,
}

impl Image {
    fn create(directory: &Path) -> Image {
        let directory = directory.canonicalize().unwrap();
        let image = Image { file: directory.join("image"), mount_point: directory.join("mounted") };
        File::create_new(&image.file).unwrap().set_len(2 << 30).unwrap();
        fs::create_dir(&image.mount_point).unwrap();
        run("mkfs.ext4", &["-q".as_ref(), image.file.as_ref()]);
        image.mount();
        image
    }

    fn mount(&self) {
        run("mount", &["-oloop".as_ref(), self.file.as_ref(), self.mount_point.as_ref()]);
    }

    /// Stops all writing at once. With `commits_journal`, sizes get ahead of the data.
    #[expect(unsafe_code, reason = "no library wraps this ioctl")]
    fn shut_down(&self, commits_journal: bool) {
        const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
        const FLUSH_LOG: u32 = 1;
        const FLUSH_NOTHING: u32 = 2;
        // On any other file system this would stop the machine. So the very handle that gets the
        // ioctl must be on a loop device, and that must be backed by our image.
        let root = File::open(&self.mount_point).unwrap();
        let device = root.metadata().unwrap().dev();
        let (major, minor) = (libc::major(device), libc::minor(device));
        let backing =
            fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/loop/backing_file"));
        assert_eq!(Path::new(backing.expect("a loop device").trim_end()), self.file);
        let how = if commits_journal { FLUSH_LOG } else { FLUSH_NOTHING };
        // SAFETY: the handle is open, and the call only reads the `u32` that it is pointed to.
        let result = unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &how) };
        assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    }

    /// Drops the page cache, and replays the journal.
    fn remount(&self) {
        run("umount", &[self.mount_point.as_ref()]);
        self.mount();
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.mount_point).status());
    }
}

fn run(program: &str, args: &[&OsStr]) {
    let output = Command::new(program).args(args).output().expect(program);
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Runs the test again in a mount namespace, which takes its mounts with it however it ends. True
/// in that second run.
async fn in_own_namespace() -> bool {
    let namespace = fs::read_link("/proc/self/ns/mnt").unwrap();
    if let Some(outer) = std::env::var_os("OUTER_MOUNT_NAMESPACE") {
        assert_ne!(namespace, outer);
        return true;
    }
    let mut command = Command::new("unshare");
    command.arg("--mount").arg(std::env::current_exe().unwrap());
    command.args(["--exact", TEST, "--nocapture"]).env("OUTER_MOUNT_NAMESPACE", namespace);
    let inner = Process::spawn("the test in its namespace", command);
    let ended = async || inner.exit_status();
    let status = eventually_within(Duration::from_secs(1800), TEST, ended).await;
    assert!(status.success() && inner.stdout().contains("1 passed"), "{}", inner.log());
    print!("{}", inner.stdout());
    false
}

fn value(name: &str) -> Vec<u8> {
    name.bytes().cycle().take(VALUE_BYTES).collect()
}

/// Proposes until the member fails, and reports each name that it is answered for.
async fn propose(mut stub: Stub, prefix: String, answered: mpsc::Sender<String>) {
    for index in 0.. {
        let name = format!("{prefix}{index}");
        let Ok(response) = stub.propose(proposal(&name, value(&name))).await else { return };
        assert!(response.into_inner().chosen);
        answered.send(name).await.unwrap();
    }
}

#[tokio::test]
async fn members_start_with_every_answer_after_their_file_system_is_cut_off() {
    if !std::env::var("YOLMT_ROOT_TESTS").is_ok_and(|value| value == "1") {
        return println!("skipped: it needs YOLMT_ROOT_TESTS=1");
    }
    if !in_own_namespace().await {
        return;
    }
    let scratch = tempfile::TempDir::with_prefix("yolmt-test-").unwrap();
    let image = Image::create(scratch.path());
    let directory = |id: u32| image.mount_point.join(id.to_string());
    let builder = Cluster::builder(3).each(|it| it.set_flag("--data-dir", directory(it.id())));
    let cluster = builder.start().await;

    let (cuts, mut torn_cuts, mut torn_members, mut answers) =
        (if soak() { 100 } else { 10 }, 0, 0, 0);
    for cut in 0..cuts {
        let (prefix, (sender, mut receiver)) = (format!("{cut}/"), mpsc::channel(1024));
        let mut clients = JoinSet::new();
        for (index, member) in
            cluster.members().iter().cycle().take(3 * CLIENTS_PER_MEMBER).enumerate()
        {
            clients.spawn(propose(member.stub(), format!("{prefix}{index}/"), sender.clone()));
        }
        drop(sender);
        // Some rounds are long enough for a flush to be under way.
        let mut answered = BTreeSet::new();
        for _ in 0..fastrand::usize(10..160) {
            answered.insert(in_time("an answer", receiver.recv()).await.expect("clients run"));
        }
        image.shut_down(cut % 2 == 0);
        cluster.kill_all();
        while let Some(name) = receiver.recv().await {
            answered.insert(name);
        }
        clients.join_all().await;

        image.remount();
        cluster.start_all().await;
        let held = cluster.settled_decisions(&prefix).await;
        for name in &answered {
            assert!(held.get(name).is_some_and(|held| *held == value(name)), "{name} is lost");
        }
        let torn = cluster.members().iter().filter(|it| it.log().contains("torn write")).count();
        torn_cuts += usize::from(torn > 0);
        torn_members += torn;
        answers += answered.len();
        cluster.member(1).retire(&prefix).await;
    }
    println!(
        "{cuts} cuts, {answers} answers kept; {torn_cuts} cuts tore {torn_members} members' files"
    );
}
