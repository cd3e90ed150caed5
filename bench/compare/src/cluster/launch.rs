//! The command lines of both systems. Whatever is not set here keeps its default.

use std::{
    env,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use crate::plan::System;

/// The programs under test and where their data goes.
pub struct Rig {
    pub yolmt: PathBuf,
    pub etcd: PathBuf,
    pub data_dir: PathBuf,
    pub serve_args: Vec<String>,
}

/// The ports of one member.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub client: SocketAddr,
    pub peer: SocketAddr,
    pub metrics: SocketAddr,
    pub algorithm: SocketAddr,
}

impl Rig {
    pub fn member(&self, system: System, all: &[Addresses], index: usize, data: &Path) -> Command {
        let mut command =
            if system.is_etcd() { self.etcd(all, index) } else { self.yolmt(all, index) };
        command.arg("--data-dir").arg(data);
        match system {
            System::EtcdTuned => {
                command.args(["--heartbeat-interval=10", "--election-timeout=100"])
            }
            System::ChandraToueg => command.arg("--algorithm=chandra-toueg"),
            System::Lockstep => command.arg("--pacing=lockstep"),
            System::NoPolling => command.arg("--busy-poll=0"),
            System::Remote => {
                command.arg(format!("--algorithm-endpoint=http://{}", all[index].algorithm))
            }
            System::Yolmt | System::OneDown | System::FiveMembers | System::Etcd => &mut command,
        };
        command
    }

    pub fn algorithm(&self, address: SocketAddr) -> Command {
        let mut command = with_defaults(&self.yolmt);
        command.args(["algorithm", "serve", "indulgent", &format!("--listen={address}")]);
        command
    }

    fn yolmt(&self, all: &[Addresses], index: usize) -> Command {
        let members: Vec<_> = (1..).zip(all).map(|(id, at)| format!("{id}={}", at.peer)).collect();
        let mut command = with_defaults(&self.yolmt);
        command.arg("serve").args(&self.serve_args).args([
            format!("--id={}", index + 1),
            format!("--members={}", members.join(",")),
            format!("--listen={}", all[index].client),
            format!("--metrics-listen={}", all[index].metrics),
        ]);
        command
    }

    fn etcd(&self, all: &[Addresses], index: usize) -> Command {
        let members: Vec<_> =
            (1..).zip(all).map(|(id, at)| format!("m{id}=http://{}", at.peer)).collect();
        let Addresses { client, peer, metrics, .. } = all[index];
        let mut command = with_defaults(&self.etcd);
        command.args([
            format!("--name=m{}", index + 1),
            format!("--initial-cluster={}", members.join(",")),
            format!("--listen-client-urls=http://{client}"),
            format!("--advertise-client-urls=http://{client}"),
            format!("--listen-peer-urls=http://{peer}"),
            format!("--initial-advertise-peer-urls=http://{peer}"),
            format!("--listen-metrics-urls=http://{metrics}"),
        ]);
        command
    }
}

/// Makes every sync of the command return later. The member keeps the process id that it is
/// started with, and strace ends with it.
pub fn with_slow_syncs(command: &Command, delay: Duration) -> Command {
    let mut traced = with_defaults(Path::new("strace"));
    traced
        .args(["-D", "-f", "-qq", "--seccomp-bpf", "-o/dev/null", "-etrace=fsync,fdatasync"])
        .arg(format!("-einject=fsync,fdatasync:delay_exit={}", delay.as_micros()))
        .arg(command.get_program())
        .args(command.get_args());
    traced
}

/// Both systems take options from the environment, where the report would not show them.
fn with_defaults(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("YOLMT_") || name.starts_with("ETCD_"))
        {
            command.env_remove(name);
        }
    }
    command
}
