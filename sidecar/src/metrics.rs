//! The Prometheus metrics. No label holds a user's text.

use std::sync::{Arc, OnceLock};

use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
    Opts, Registry, TextEncoder, core::Collector,
};

const SECONDS_BUCKETS: &[f64] = &[
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0, 30.0,
];
const ROUNDS_BUCKETS: &[f64] = &[1.0, 2.0, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 25.0, 50.0, 100.0];

/// Declares each metric once: its field, its type, its name and its help text.
macro_rules! metrics {
    ($($field:ident: $kind:ident $(($extra:expr))? = $name:literal, $help:literal;)*) => {
        /// Every metric of a member.
        pub struct Metrics {
            registry: Registry,
            refresh: OnceLock<Box<dyn Fn(&Metrics) + Send + Sync>>,
            $(#[doc = $help] pub $field: $kind,)*
        }

        impl Metrics {
            /// Registers them all, at zero.
            pub fn new() -> Arc<Self> {
                let registry = Registry::new();
                #[cfg(target_os = "linux")]
                registry
                    .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))
                    .expect("the registry is empty");
                Arc::new(Self {
                    $($field: register(&registry, metrics!(@new $kind $name $help $($extra)?)),)*
                    refresh: OnceLock::new(),
                    registry,
                })
            }
        }
    };
    (@new Histogram $name:literal $help:literal $buckets:expr) => {
        Histogram::with_opts(HistogramOpts::new($name, $help).buckets($buckets.to_vec()))
    };
    (@new $kind:ident $name:literal $help:literal $labels:expr) => { $kind::new(Opts::new($name, $help), &$labels) };
    (@new $kind:ident $name:literal $help:literal) => { $kind::new($name, $help) };
}

metrics! {
    member_info: IntGaugeVec(["cluster_name", "member", "version", "algorithm", "pacing"]) =
        "yolmt_member_info", "Always 1; the labels describe the member.";
    members: IntGauge = "yolmt_members", "The size of the cluster.";
    ready: IntGauge = "yolmt_ready", "1 if /readyz answers 200.";
    joined: IntGauge = "yolmt_joined", "1 once the member has finished joining.";
    has_majority: IntGauge = "yolmt_has_majority", "1 if the member can reach a majority.";

    decisions: IntCounter = "yolmt_decisions_total", "Decisions stored here, own and learned.";
    decision_latency: Histogram(SECONDS_BUCKETS) =
        "yolmt_decision_latency_seconds", "From the start of an instance here to its decision, and to the sync of that if a client waits for it.";
    decision_rounds: Histogram(ROUNDS_BUCKETS) =
        "yolmt_decision_rounds", "The round that an instance was in here when it was decided.";
    open_instances: IntGauge = "yolmt_open_instances", "Instances that have started here and are undecided.";
    open_bytes: IntGauge = "yolmt_open_bytes", "The bytes of the open instances' names and inputs.";
    oldest_open: Gauge = "yolmt_oldest_open_instance_seconds", "How long the oldest open instance has been open in this run.";
    waiters: IntGauge = "yolmt_waiters", "Requests that await their reply.";
    retired_prefixes: IntGauge = "yolmt_retired_prefixes", "Retired prefixes that no other covers.";
    log_dropped: IntCounter = "yolmt_log_dropped_lines_total", "Log lines that standard error did not take.";
    calls: IntCounterVec(["method", "status"]) = "yolmt_calls_total", "Finished client calls.";

    versions: IntCounterVec(["kind"]) =
        "yolmt_versions_total", "Versions of keys, locks and logs stored here. Each applies a batch of writes.";
    timers: IntGauge = "yolmt_timers", "Held locks, and keys with a TTL.";
    queued_commands: IntGauge =
        "yolmt_queued_commands", "Writes to keys, locks and logs that wait here to be applied, waiters for locks included.";
    cached_receipts: IntGauge = "yolmt_cached_receipts", "Receipts of recent writes in memory, by which repeats are known.";

    peer_suspected: IntGaugeVec(["peer"]) = "yolmt_peer_suspected", "1 if the detector suspects the peer.";
    peer_connected: IntGaugeVec(["peer"]) = "yolmt_peer_connected", "1 if the link to the peer is up.";
    peer_refused: IntGaugeVec(["peer"]) = "yolmt_peer_refused", "1 if the peer's settings or directory do not fit.";
    peer_outdated: IntGaugeVec(["peer"]) = "yolmt_peer_outdated", "1 if the peer's release lacks a capability of this one.";
    peer_window: GaugeVec(["peer"]) =
        "yolmt_peer_suspicion_window_seconds", "How long the peer may be silent before it is suspected.";
    peer_lag: IntGaugeVec(["peer"]) =
        "yolmt_peer_lag_entries", "Entries of this member's log that the peer has not confirmed.";
    buffered_messages: IntGaugeVec(["peer"]) =
        "yolmt_buffered_messages", "Algorithm messages that await the peer's acknowledgement.";
    sent_messages: IntCounterVec(["peer"]) = "yolmt_sent_messages_total", "Algorithm messages sent, with resends.";
    resent_messages: IntCounterVec(["peer"]) = "yolmt_resent_messages_total", "Algorithm messages sent again.";
    peer_frames: IntCounterVec(["peer", "direction"]) = "yolmt_peer_frames_total", "Frames sent and received.";
    peer_bytes: IntCounterVec(["peer", "direction"]) = "yolmt_peer_bytes_total", "Bytes of frames sent and received.";

    storage_sync: Histogram(SECONDS_BUCKETS) = "yolmt_storage_sync_seconds", "The time to write and sync one batch.";
    storage_written: IntCounter = "yolmt_storage_written_bytes_total", "Bytes of synced batches.";
    database_size: IntGauge = "yolmt_database_size_bytes", "The size of the files in the data directory.";
    storage_quota: IntGauge = "yolmt_storage_quota_bytes", "The quota; new proposals are refused from 90% of it.";

    algorithm_up: IntGauge = "yolmt_algorithm_up", "1 if the algorithm answers.";
    algorithm_steps: IntCounter = "yolmt_algorithm_steps_total", "Steps that the algorithm was asked to take.";
    algorithm_failures: IntCounterVec(["kind"]) =
        "yolmt_algorithm_failures_total", "Steps that failed or had a malformed reply.";
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> C {
    let metric = metric.expect("the names above are valid");
    registry.register(Box::new(metric.clone())).expect("the names above differ");
    metric
}

impl Metrics {
    /// Sets the function that brings the gauges up to date before each scrape.
    pub fn refresh_with(&self, refresh: impl Fn(&Self) + Send + Sync + 'static) {
        self.refresh.get_or_init(|| Box::new(refresh));
    }

    /// The text that `/metrics` serves.
    pub fn render(&self) -> String {
        if let Some(refresh) = self.refresh.get() {
            refresh(self);
        }
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .expect("gathered metrics always encode")
    }
}
