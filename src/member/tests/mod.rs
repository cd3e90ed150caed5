//! Scenarios for a few members, driven by hand. The simulator covers the random schedules.

mod chains;
mod encoding;
mod inspection;
mod joining;
mod quiescence;
mod regressions;
mod requests;
mod slow;
mod thrift;
mod transcripts;
mod wrapper;

use crate::{
    algorithm::{Algorithm, built_in},
    sim::ScriptedCluster as Cluster,
    *,
};

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn decided(value: &'static str) -> Option<Result<Outcome, Rejection>> {
    Some(Ok(Outcome::Decided(value.into())))
}

impl Cluster {
    fn new(count: u32) -> Self {
        Self::with(count, built_in("indulgent").unwrap(), |_| {})
    }

    /// A cluster whose members have all joined.
    fn with(count: u32, algorithm: &'static dyn Algorithm, configure: fn(&mut Config)) -> Self {
        let mut config = Config::new(MemberId(1), count, (count - 1) / 2, 1);
        configure(&mut config);
        let mut cluster = Self::first_start(config, algorithm);
        cluster.run(10);
        assert!(cluster.is_ready());
        cluster.forget();
        cluster
    }

    fn count(&self) -> u32 {
        self.ids().count() as u32
    }

    fn is_ready(&self) -> bool {
        self.members().filter(|member| member.readiness().is_ok()).count() == self.ids().count()
    }

    fn stores(&self) -> impl Iterator<Item = &MemoryStore> {
        self.ids().map(|id| self.store(id))
    }

    /// A name whose process 1 is member `id`.
    fn name_led_by(&self, id: u32, prefix: &str) -> Name {
        let mut names = (0..).map(|index| name(&format!("{prefix}{index}")));
        names
            .find(|name| Rotation::of(name, self.count()).member(ProcessId(1)) == MemberId(id))
            .unwrap()
    }

    fn wipe_and_restart(&mut self, id: u32) {
        self.wipe(id);
        self.restart(id);
    }

    fn propose(&mut self, id: u32, name: &Name, value: &'static str) -> u64 {
        let (name, value) = (name.clone(), value.into());
        self.request(id, Request::Propose { name, value, detach: false })
    }

    /// The lines of the transcript that hold any of `parts`.
    fn lines(&self, parts: &[&str]) -> Vec<String> {
        let mut lines = self.transcript();
        lines.retain(|line| parts.iter().any(|part| line.contains(part)));
        lines
    }
}
