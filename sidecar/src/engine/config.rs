//! What an engine is started with.

use std::{path::PathBuf, time::Duration};

use yolmt_core::{
    Capacity, Config, MemberId, Pacing,
    algorithm::{Algorithm, Description},
    chain::ChainConfig,
};

use crate::remote::RemoteAlgorithm;

/// A member's settings.
pub struct EngineConfig {
    /// This member.
    pub id: MemberId,
    /// The cluster's name.
    pub cluster: String,
    /// Every member's peer address, as `host:port`, in order of id.
    pub addresses: Vec<String>,
    /// The data directory.
    pub data_dir: PathBuf,
    /// When steps happen.
    pub pacing: Pacing,
    /// The length of a tick.
    pub tick_interval: Duration,
    /// How long to poll for the next step of a lone decision.
    pub busy_poll: Duration,
    /// The narrowest window of the eager detector.
    pub suspect_after_ticks: u32,
    /// The limits for clients.
    pub capacity: Capacity,
    /// The size that the data directory should stay under.
    pub quota_bytes: u64,
    /// The black box.
    pub algorithm: AlgorithmSource,
}

/// Where the algorithm's steps are taken.
#[derive(Clone)]
pub enum AlgorithmSource {
    /// In this process.
    BuiltIn(&'static dyn Algorithm),
    /// Behind `AlgorithmService`.
    Remote(RemoteAlgorithm),
}

impl EngineConfig {
    pub(crate) fn member_count(&self) -> u32 {
        self.addresses.len() as u32
    }

    /// The share of the settings that concerns keys, locks and logs.
    pub(super) fn for_chains(&self) -> ChainConfig {
        let mut config = ChainConfig::default();
        config.max_timers = self.capacity.waiters;
        // A member notices that it has a quorum only on its ticks, which grow longer while it idles.
        config.outage_us = config.outage_us.max(8 * self.tick_interval.as_micros() as u64);
        config
    }

    /// The core's share of the settings.
    pub(super) fn for_core(&self, algorithm: &Description, seed: u64) -> Config {
        let defaults = Config::new(self.id, self.member_count(), algorithm.max_faulty, seed);
        // The core's defaults are for 10 ms ticks. Shorter ticks must not shorten these times.
        let scaled =
            |ticks: u64| ticks.max(ticks * 10_000 / self.tick_interval.as_micros().max(1) as u64);
        Config {
            pacing: self.pacing,
            capacity: self.capacity,
            suspect_after_ticks: self.suspect_after_ticks.into(),
            resend_after_ticks: scaled(defaults.resend_after_ticks),
            store_after_ticks: scaled(defaults.store_after_ticks),
            startup_grace_ticks: scaled(defaults.startup_grace_ticks),
            patience_ticks: scaled(defaults.patience_ticks),
            ..defaults
        }
    }
}
