//! A cluster of real processes on a loopback address of its own.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;

use bytes::Bytes;
use tempfile::TempDir;

use crate::{Cli, Host, Member, eventually};

/// Members 1 to N. Dropping the cluster kills them and deletes their directories.
#[derive(Debug)]
pub struct Cluster {
    // Fields drop in order: processes end before their files and address are given up.
    members: Vec<Member>,
    scratch: TempDir,
    host: Host,
}

/// A cluster that is being configured.
#[derive(Debug)]
#[must_use = "nothing runs before `start`"]
pub struct Builder {
    cluster: Cluster,
}

impl Cluster {
    /// Starts `size` members with default flags, and waits until all are ready.
    pub async fn start(size: u32) -> Cluster {
        Self::builder(size).start().await
    }

    /// Begins to configure a cluster of `size` members.
    pub fn builder(size: u32) -> Builder {
        let host = Host::reserve();
        let scratch = TempDir::with_prefix("yolmt-test-").expect("a scratch directory");
        let members: Vec<_> = (1..=size)
            .map(|id| Member::new(id, scratch.path().join(format!("member-{id}"))))
            .collect();
        for member in &members {
            for flag in ["--listen", "--peer-listen", "--metrics-listen"] {
                member.set_flag(flag, host.address().to_string());
            }
        }
        let cluster = Cluster { members, scratch, host };
        let list = cluster.member_list(Member::peer_address);
        Builder { cluster }.flag("--members", list)
    }

    /// The member with this number, from 1.
    pub fn member(&self, id: u32) -> &Member {
        &self.members[id as usize - 1]
    }

    /// Every member, in order of id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// How many members there are.
    pub fn size(&self) -> u32 {
        self.members.len() as u32
    }

    /// The cluster's loopback address, which has ports to spare for other servers.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// A directory for the test's own files.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// A value for `--members` that gives each member the address that `address` returns.
    pub fn member_list(&self, address: impl Fn(&Member) -> String) -> String {
        let entry = |member: &Member| format!("{}={}", member.id(), address(member));
        self.members.iter().map(entry).collect::<Vec<_>>().join(",")
    }

    /// Every member's client address, as `HOST:PORT`.
    pub fn endpoints(&self) -> Vec<String> {
        self.members.iter().map(Member::client_address).collect()
    }

    /// A client command with `--endpoints` for all members after the command's name.
    pub fn cli(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        cli_with_endpoints(args, &self.endpoints().join(","))
    }

    /// Starts every member that is not running, and waits until all are ready.
    pub async fn start_all(&self) {
        self.members.iter().filter(|member| !member.is_running()).for_each(Member::start);
        self.wait_ready().await;
    }

    /// Sends SIGKILL to every member.
    pub fn kill_all(&self) {
        self.members.iter().for_each(Member::kill);
    }

    /// Waits until each member has been seen ready.
    pub async fn wait_ready(&self) {
        for member in &self.members {
            member.wait_ready().await;
        }
    }

    /// Waits until no instance is open and all members hold the same decisions under `prefix`,
    /// and returns those. Panics at once if two members differ on a name.
    pub async fn settled_decisions(&self, prefix: &str) -> BTreeMap<String, Bytes> {
        eventually("the members to hold the same decisions", async || {
            let mut all = BTreeMap::new();
            let mut counts = Vec::new();
            for member in &self.members {
                let open = member.metric("yolmt_open_instances").await;
                if open > 0.0 {
                    return Err(format!("member {} has {open} open instances", member.id()));
                }
                let held = member.decisions(prefix).await;
                counts.push(held.len());
                for (name, value) in held {
                    let first = all.entry(name.clone()).or_insert_with(|| value.clone());
                    assert!(*first == value, "member {} differs on {name:?}", member.id());
                }
            }
            let complete = counts.iter().all(|&count| count == all.len());
            if complete { Ok(all) } else { Err(format!("they hold {counts:?}")) }
        })
        .await
    }
}

impl Member {
    /// A client command with `--endpoints` for this member alone.
    pub fn cli(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        cli_with_endpoints(args, &self.client_address())
    }
}

fn cli_with_endpoints(args: impl IntoIterator<Item = impl AsRef<OsStr>>, endpoints: &str) -> Cli {
    let mut args = args.into_iter();
    let mut name = Vec::from_iter(args.next());
    if name.iter().any(|word| ["key", "lock", "log"].iter().any(|group| word.as_ref() == *group)) {
        name.extend(args.next());
    }
    args.fold(Cli::new(name).arg("--endpoints").arg(endpoints), Cli::arg)
}

impl Builder {
    /// Sets `--algorithm`.
    pub fn algorithm(self, name: &str) -> Builder {
        self.flag("--algorithm", name)
    }

    /// Sets `--pacing`.
    pub fn pacing(self, name: &str) -> Builder {
        self.flag("--pacing", name)
    }

    /// Sets or replaces a flag of every member.
    pub fn flag(self, name: &str, value: impl AsRef<OsStr>) -> Builder {
        self.each(|member| member.set_flag(name, &value))
    }

    /// Sets a flag that takes no value on every member.
    pub fn switch(self, name: &str) -> Builder {
        self.each(|member| member.set_switch(name))
    }

    /// Sets an environment variable of every member.
    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Builder {
        self.each(|member| member.set_env(name, &value))
    }

    /// Configures the members one by one, with [`Member::set_flag`] and its like.
    pub fn each(self, configure: impl FnMut(&Member)) -> Builder {
        self.cluster.members.iter().for_each(configure);
        self
    }

    /// The cluster, with no member started.
    pub fn build(self) -> Cluster {
        self.cluster
    }

    /// Starts all members and waits until they are ready.
    pub async fn start(self) -> Cluster {
        self.cluster.start_all().await;
        self.cluster
    }
}
