//! A description of the hardware and of the programs under test.

use std::{fs, path::Path, process::Command, thread};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cluster::process::field;

#[derive(Serialize)]
pub struct Machine {
    pub cpu: String,
    pub cores: usize,
    pub memory_gib: f64,
    pub kernel: String,
    /// The type and device of the file system that holds the data.
    pub disk: String,
    /// Over the minute before the run. Much above zero, other work disturbed it.
    pub load_average: f64,
}

impl Machine {
    pub fn describe(data_dir: &Path) -> Result<Self> {
        let read = |file| fs::read_to_string(format!("/proc/{file}"));
        let cpus = read("cpuinfo")?;
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        Ok(Self {
            cpu: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).to_owned(),
            cores: thread::available_parallelism()?.get(),
            memory_gib: field(&read("meminfo")?, "MemTotal:").context("MemTotal")? / 1048576.0,
            kernel: read("sys/kernel/osrelease")?.trim().to_owned(),
            disk: disk(&read("self/mounts")?, &data_dir.canonicalize()?).context("no mount")?,
            load_average: field(&read("loadavg")?, "").context("loadavg")?,
        })
    }
}

/// The first line of `program --version`.
pub fn version(program: &Path) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    let text = String::from_utf8_lossy(&output.stdout);
    Ok(text.lines().next().unwrap_or_default().replace("Version: ", ""))
}

fn disk(mounts: &str, path: &Path) -> Option<String> {
    let holds_path = |line: &str| {
        let mut fields = line.split(' ');
        let (device, point, kind) = (fields.next()?, fields.next()?, fields.next()?);
        path.starts_with(point).then(|| (point.len(), format!("{kind} on {device}")))
    };
    mounts.lines().filter_map(holds_path).max_by_key(|(depth, _)| *depth).map(|(_, disk)| disk)
}
