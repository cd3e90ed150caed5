//! A name service that can be slow or down, made by preloading `name_service.c`.

use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::{Cluster, Host, Member};

fn peer_port(member: &Member) -> u16 {
    member.peer_address().parse::<SocketAddr>().expect("an IP address and a port").port()
}

/// Answers every look-up of the processes that use it. Settings act at once.
#[derive(Debug)]
pub struct NameService {
    control: TempDir,
    library: TempDir,
}

impl NameService {
    /// A service that knows no name, and says so at once.
    pub fn start() -> NameService {
        let test = std::env::current_exe().expect("the test's own path");
        // Beside the test programs, since the temporary directory may allow none.
        let library = TempDir::new_in(test.parent().unwrap()).expect("a build directory");
        fs::write(library.path().join("names.c"), include_str!("name_service.c")).unwrap();
        let output = Command::new("cc")
            .args(["-shared", "-fPIC", "-Wall", "names.c", "-o", "names.so", "-ldl"])
            .current_dir(library.path())
            .output()
            .expect("run cc");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        NameService { control: TempDir::new().expect("a control directory"), library }
    }

    /// The variables that make a process use this service.
    pub fn environment(&self) -> [(&'static str, PathBuf); 2] {
        let library = self.library.path().join("names.so");
        [("LD_PRELOAD", library), ("NAME_SERVICE", self.control.path().into())]
    }

    /// Makes a member use this service from its next start on.
    pub fn serve(&self, member: &Member) {
        self.environment().iter().for_each(|(name, value)| member.set_env(name, value));
    }

    /// The name that [`name_members`](Self::name_members) gives a member.
    pub fn name_of(member: &Member) -> String {
        format!("member-{}.test", member.id())
    }

    /// Makes the members know each other by name, through this service, from their next start on.
    pub fn name_members(&self, cluster: &Cluster) {
        let list = cluster.member_list(|it| format!("{}:{}", Self::name_of(it), peer_port(it)));
        for member in cluster.members() {
            member.set_flag("--members", &list);
            self.serve(member);
            self.publish(&Self::name_of(member), cluster.host().ip());
        }
    }

    /// Points a member's name at `host`, where it listens for peers from its next start on.
    pub fn move_member(&self, member: &Member, host: &Host) {
        member.set_flag("--peer-listen", format!("{}:{}", host.ip(), peer_port(member)));
        self.publish(&Self::name_of(member), host.ip());
    }

    /// Makes `name` resolve to `address`.
    pub fn publish(&self, name: &str, address: Ipv4Addr) {
        assert!(address.is_loopback());
        self.write(name, address.to_string());
    }

    /// Makes look-ups of `name` fail, as they do when no nameserver answers.
    pub fn withdraw(&self, name: &str) {
        self.write(name, String::new());
    }

    /// Makes every look-up take this long, those in flight included.
    pub fn set_delay(&self, delay: Duration) {
        self.write("delay-ms", delay.as_millis().to_string());
    }

    /// How many look-ups of `name` have begun.
    pub fn lookups(&self, name: &str) -> usize {
        let is_start = |line: &&str| line.starts_with("begin ") && line.ends_with(name);
        self.record().lines().filter(is_start).count()
    }

    /// The most look-ups of one name that one process has had in flight.
    pub fn most_in_flight(&self) -> i32 {
        let record = self.record();
        let mut in_flight = BTreeMap::new();
        let counts =
            record.lines().filter_map(|line| line.split_once(' ')).map(|(event, whose)| {
                let count = in_flight.entry(whose).or_insert(0);
                *count += if event == "begin" { 1 } else { -1 };
                *count
            });
        counts.max().unwrap_or(0)
    }

    fn record(&self) -> String {
        fs::read_to_string(self.control.path().join("lookups")).unwrap_or_default()
    }

    fn write(&self, name: &str, text: String) {
        let draft = self.control.path().join("draft");
        fs::write(&draft, text).expect("write a setting");
        fs::rename(draft, self.control.path().join(name)).expect("publish a setting");
    }
}
