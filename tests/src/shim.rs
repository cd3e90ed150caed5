//! Faults of the disk, the wall clock and the name service, made by `shim.c` inside a member.

use std::collections::HashMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use crate::{Cluster, Member, eventually, files_under};

const SECTOR_BYTES: u64 = 512;

const SOURCE: &str = include_str!("shim.c");

/// The compiled library, kept beside the test programs and named after its source.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    SOURCE.hash(&mut hasher);
    let test = std::env::current_exe().expect("the test's own path");
    let library = test.with_file_name(format!("shim-{:016x}.so", hasher.finish()));
    if !library.exists() {
        let build = tempfile::tempdir_in(test.parent().unwrap()).expect("a build directory");
        fs::write(build.path().join("shim.c"), SOURCE).expect("write the source");
        let output = Command::new("cc")
            .args(["-shared", "-fPIC", "-O1", "-Wall", "shim.c", "-o", "shim.so", "-ldl"])
            .current_dir(build.path())
            .output()
            .expect("run cc");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        fs::rename(build.path().join("shim.so"), &library).expect("install the shim");
    }
    library
});

/// The fields of `struct knobs` in `shim.c`.
#[derive(Clone, Copy)]
enum Knob {
    HoldSyncs,
    SyncsBeforeHold,
    HeldSyncs,
    SyncDelayMs,
    FailSyncs,
    DiskFull,
    ClockOffsetSeconds,
    FailedLookups,
}

/// The controls of one member's shim. Settings act at once and last across restarts.
#[derive(Debug)]
pub struct Shim<'a> {
    member: &'a Member,
    control: PathBuf,
    knobs: File,
}

impl<'a> Shim<'a> {
    /// Loads the shim into a member from its next start on.
    pub fn install(member: &'a Member) -> Shim<'a> {
        let control = member.data_dir().with_file_name(format!("shim-{}", member.id()));
        fs::create_dir(&control).expect("the shim's directory");
        let knobs = File::create_new(control.join("knobs")).expect("the shim's knobs");
        knobs.set_len(4096).expect("the shim's knobs");
        member.set_env("LD_PRELOAD", &*LIBRARY);
        member.set_env("SHIM_CONTROL", &control);
        member.set_env("SHIM_DATA_DIR", member.data_dir());
        Shim { member, control, knobs }
    }

    /// Loads the shim into each of `N` members, and starts the cluster.
    pub async fn start<const N: usize>(cluster: &'a Cluster) -> [Shim<'a>; N] {
        let shims = Self::install_all(cluster);
        cluster.start_all().await;
        shims
    }

    /// Loads the shim into each of `N` members.
    pub fn install_all<const N: usize>(cluster: &'a Cluster) -> [Shim<'a>; N] {
        assert_eq!(cluster.members().len(), N);
        std::array::from_fn(|index| Shim::install(&cluster.members()[index]))
    }

    /// Makes every sync hang until [`mend`](Self::mend).
    pub fn hold_syncs(&self) {
        self.hold_syncs_after(0);
    }

    /// Lets `count` more syncs through, and holds those that follow.
    pub fn hold_syncs_after(&self, count: u32) {
        self.set(Knob::HeldSyncs, 0);
        self.set(Knob::SyncsBeforeHold, count.into());
        self.set(Knob::HoldSyncs, 1);
    }

    /// Whether a sync has hung since syncs were last held.
    pub fn has_held(&self) -> bool {
        self.get(Knob::HeldSyncs) > 0
    }

    /// Waits until a sync hangs.
    pub async fn wait_held(&self) {
        let what = format!("member {} to begin a sync", self.member.id());
        eventually(&what, async || self.has_held()).await;
    }

    /// Adds a delay to every sync.
    pub fn slow_syncs(&self, delay: Duration) {
        self.set(Knob::SyncDelayMs, delay.as_millis() as i64);
    }

    /// Makes every sync fail with `EIO`.
    pub fn fail_syncs(&self) {
        self.set(Knob::FailSyncs, 1);
    }

    /// Cuts the next write short, and makes later ones fail with `ENOSPC`.
    pub fn fill_disk(&self) {
        self.set(Knob::DiskFull, 1);
    }

    /// Ends every fault of the disk.
    pub fn mend(&self) {
        for knob in [Knob::FailSyncs, Knob::DiskFull, Knob::SyncDelayMs, Knob::HoldSyncs] {
            self.set(knob, 0);
        }
    }

    /// Kills the member and cuts RocksDB's logs, tables and manifests back to what was synced.
    /// Returns how many bytes were lost.
    pub fn cut_power(&self) -> u64 {
        self.lose_unsynced(|file, unsynced| {
            file.set_len(unsynced.start).expect("cut a data file");
            unsynced.end - unsynced.start
        })
    }

    /// Like [`cut_power`](Self::cut_power), on a disk that had written a random part of what was
    /// not synced. The other sectors read as zeros, and most files keep their length. At least one
    /// sector of each file's unsynced end is lost.
    pub fn tear_writes(&self, random: &mut fastrand::Rng) -> u64 {
        self.lose_unsynced(|file, unsynced| {
            let sectors = unsynced.start / SECTOR_BYTES..unsynced.end.div_ceil(SECTOR_BYTES);
            let (certain, share) = (random.u64(sectors.clone()), random.f64().powi(2));
            let mut lost = 0;
            for sector in sectors.clone().filter(|it| *it == certain || random.f64() < share) {
                let start = unsynced.start.max(sector * SECTOR_BYTES);
                let length = unsynced.end.min((sector + 1) * SECTOR_BYTES) - start;
                file.write_all_at(&vec![0; length as usize], start).expect("tear a data file");
                lost += length;
            }
            if random.u8(..4) == 0 {
                let length = unsynced.start.max(random.u64(sectors) * SECTOR_BYTES);
                file.set_len(length).expect("cut a data file");
            }
            lost
        })
    }

    /// Kills the member, and sums what `lose` makes of each file that has unsynced bytes.
    fn lose_unsynced(&self, mut lose: impl FnMut(&File, Range<u64>) -> u64) -> u64 {
        self.member.kill();
        let sync_log =
            fs::read_to_string(self.control.join("synced")).expect("the shim's sync log");
        let synced: HashMap<&Path, u64> = sync_log
            .lines()
            .filter_map(|line| line.split_once(' '))
            .map(|(length, path)| (Path::new(path), length.parse().expect("a length")))
            .collect();
        let mut lost = 0;
        for path in files_under(self.member.data_dir()) {
            let name = path.file_name().unwrap().to_string_lossy();
            if name.ends_with(".log") || name.ends_with(".sst") || name.starts_with("MANIFEST") {
                let file = File::options().write(true).open(&path).expect("open a data file");
                let length = file.metadata().expect("a data file's length").len();
                let kept = synced.get(path.as_path()).map_or(0, |&synced| synced.min(length));
                if kept < length {
                    lost += lose(&file, kept..length);
                }
            }
        }
        lost
    }

    /// Sets the member's wall clock this far from the true time.
    pub fn set_clock_offset(&self, seconds: i64) {
        self.set(Knob::ClockOffsetSeconds, seconds);
    }

    /// Makes a name under `.test` resolve for this member. Until then, looking it up fails.
    pub fn resolve(&self, name: &str, address: Ipv4Addr) {
        assert!(name.ends_with(".test") && address.is_loopback());
        let draft = self.control.join("draft");
        fs::write(&draft, address.to_string()).expect("write a name");
        fs::rename(draft, self.control.join(name)).expect("publish a name");
    }

    /// How many times the member has looked up a name that did not resolve.
    pub fn failed_lookups(&self) -> i64 {
        self.get(Knob::FailedLookups)
    }

    fn set(&self, knob: Knob, value: i64) {
        self.knobs.write_all_at(&value.to_ne_bytes(), 8 * knob as u64).expect("set a knob");
    }

    fn get(&self, knob: Knob) -> i64 {
        let mut bytes = [0; 8];
        self.knobs.read_exact_at(&mut bytes, 8 * knob as u64).expect("read a knob");
        i64::from_ne_bytes(bytes)
    }
}
