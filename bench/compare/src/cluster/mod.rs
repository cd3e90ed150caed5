//! A fresh cluster of either system on loopback. Dropping it ends its processes and removes its data.

mod launch;
pub mod metrics;
pub mod process;

use std::{
    fs,
    net::{Ipv4Addr, TcpListener},
    ops::ControlFlow,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
pub use launch::Rig;
use launch::{Addresses, with_slow_syncs};
use process::Process;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};
use yolmt_load::{Progress, Report, Workload};

use crate::{
    etcd::{self, Etcd},
    plan::System,
    transport::Connection,
    yolmt::Yolmt,
};

const READY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Member {
    pub process: Process,
    /// Its algorithm server, if it has one.
    pub algorithm: Option<Process>,
    pub addresses: Addresses,
    data_dir: PathBuf,
}

impl Member {
    /// The size of the files in its data directory. One that is deleted meanwhile counts as empty.
    pub fn disk_mib(&self) -> Result<f64> {
        let (mut bytes, mut directories) = (0, vec![self.data_dir.clone()]);
        while let Some(directory) = directories.pop() {
            for entry in fs::read_dir(directory)?.flatten() {
                match entry.metadata() {
                    Ok(metadata) if metadata.is_dir() => directories.push(entry.path()),
                    Ok(metadata) => bytes += metadata.len(),
                    Err(_) => {}
                }
            }
        }
        Ok(bytes as f64 / f64::from(1 << 20))
    }
}

pub struct Cluster {
    pub system: System,
    /// The members that are measured and that clients call.
    pub members: Vec<Member>,
    /// One for each of `members`.
    pub connections: Vec<Connection>,
    // Last, so that it is removed after the processes have ended.
    _directory: TempDir,
}

impl Cluster {
    /// Starts all members and waits until each is ready.
    pub async fn start(rig: &Rig, system: System, sync_delay: Option<Duration>) -> Result<Self> {
        let directory = TempDir::with_prefix_in("yolmt-compare-", &rig.data_dir)
            .with_context(|| format!("cannot write to {}", rig.data_dir.display()))?;
        let all = free_addresses(system.member_count())?;
        let mut members = Vec::new();
        for (index, &addresses) in all.iter().enumerate() {
            let path = |suffix| directory.path().join(format!("{}{suffix}", index + 1));
            let algorithm = (system == System::Remote)
                .then(|| Process::start(rig.algorithm(addresses.algorithm), path(".algorithm.log")))
                .transpose()?;
            let mut command = rig.member(system, &all, index, &path(""));
            if let Some(delay) = sync_delay {
                command = with_slow_syncs(&command, delay);
            }
            let process = Process::start(command, path(".log"))?;
            members.push(Member { process, algorithm, addresses, data_dir: path("") });
        }
        let mut cluster = Self { system, members, connections: Vec::new(), _directory: directory };
        for index in 0..all.len() {
            let connection = cluster.connect_when_ready(index).await?;
            cluster.connections.push(connection);
        }
        if system == System::OneDown {
            drop(cluster.take_out(0));
        }
        Ok(cluster)
    }

    /// Leaves a member out of all load and measurement from now on. It runs until it is dropped.
    pub fn take_out(&mut self, index: usize) -> Member {
        self.connections.remove(index);
        self.members.remove(index)
    }

    /// Kills a member and starts it again. Returns the time from its start until it is ready.
    pub async fn restart(&mut self, index: usize) -> Result<Duration> {
        self.members[index].process.kill()?;
        let started = Instant::now();
        self.members[index].process.start_again()?;
        self.connections[index] = self.connect_when_ready(index).await?;
        Ok(started.elapsed())
    }

    /// The member whose loss hurts most: etcd's leader. In yolmt all are alike.
    pub async fn most_important(&self) -> Result<usize> {
        if !self.system.is_etcd() {
            return Ok(fastrand::usize(..self.members.len()));
        }
        for (index, connection) in self.connections.iter().enumerate() {
            if etcd::leads(connection).await? == Some(true) {
                return Ok(index);
            }
        }
        bail!("etcd has no leader")
    }

    pub async fn load(&mut self, workload: &Workload) -> Result<Report> {
        self.load_observed(workload, workload.rivals > 1, |_| ControlFlow::Continue(())).await
    }

    pub async fn load_observed(
        &mut self,
        workload: &Workload,
        expects_taken_names: bool,
        observe: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Report> {
        let connections = self.connections.iter().cloned();
        let report = if self.system.is_etcd() {
            let targets = connections.map(|connection| Etcd { connection, expects_taken_names });
            yolmt_load::run(targets.collect(), workload, observe).await
        } else {
            yolmt_load::run(connections.map(Yolmt).collect(), workload, observe).await
        };
        // A member that died explains a failed run, and spoils one that retried its way round it.
        self.check_running()?;
        Ok(report?)
    }

    pub fn check_running(&mut self) -> Result<()> {
        for member in &mut self.members {
            member.process.check_running()?;
            member.algorithm.as_mut().map_or(Ok(()), Process::check_running)?;
        }
        Ok(())
    }

    async fn connect_when_ready(&mut self, index: usize) -> Result<Connection> {
        let Addresses { client, metrics, .. } = self.members[index].addresses;
        let is_etcd = self.system.is_etcd();
        let connect = || async {
            if is_etcd {
                let connection = Connection::open(client).await?;
                ensure!(etcd::leads(&connection).await?.is_some(), "no leader");
                return Ok(connection);
            }
            metrics::get(metrics, "/readyz").await?;
            Connection::open(client).await
        };
        let started = Instant::now();
        loop {
            let error = match timeout(Duration::from_secs(1), connect()).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) => error,
                Err(elapsed) => elapsed.into(),
            };
            self.check_running()?;
            if started.elapsed() > READY_TIMEOUT {
                return Err(error.context(format!("member {} did not get ready", index + 1)));
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

/// Outgoing connections take their ports on 127.0.0.1, so on another loopback address a free
/// port stays free until its member binds it.
fn free_addresses(members: usize) -> Result<Vec<Addresses>> {
    let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
    let mut held = Vec::new();
    let mut port = || {
        let listener = TcpListener::bind((host, 0))?;
        let address = listener.local_addr();
        held.push(listener);
        address
    };
    (0..members)
        .map(|_| {
            Ok(Addresses { client: port()?, peer: port()?, metrics: port()?, algorithm: port()? })
        })
        .collect()
}
