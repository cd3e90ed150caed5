//! The options of `yolmt serve`. Their doc comments are the text of `--help`.

use std::{path::PathBuf, time::Duration};

use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use tracing::Level;
use yolmt_core::{Pacing, algorithm::BUILT_IN_NAMES};

use super::{LogFormat, units};

const CLUSTER: &str = "Cluster";
const PROTOCOL: &str = "Protocol";
const ACCESS: &str = "Access";
const LIMITS: &str = "Limits";
const PROCESS: &str = "Process";

/// What an operator can set, apart from the [`ShutdownOptions`](super::ShutdownOptions).
#[derive(Debug, clap::Args)]
pub struct Options {
    /// This member's number in --members [default: 1 in a cluster of one]
    #[arg(long, env = "YOLMT_ID", value_name = "N", help_heading = CLUSTER)]
    pub id: Option<u32>,
    /// Take the number from a StatefulSet pod's name: yolmt-0 is member 1
    #[arg(long, env = "YOLMT_ID_FROM_HOSTNAME", value_name = "NAME", help_heading = CLUSTER)]
    #[arg(conflicts_with = "id")]
    pub id_from_hostname: Option<String>,
    /// Every member's peer address, numbered from 1 [default: this member alone]
    #[arg(long, env = "YOLMT_MEMBERS", value_name = "1=HOST:PORT,...", help_heading = CLUSTER)]
    pub members: Option<String>,
    /// The cluster's name; members of different clusters refuse each other
    #[arg(long, env = "YOLMT_CLUSTER", value_name = "NAME", help_heading = CLUSTER)]
    #[arg(default_value = "yolmt")]
    pub cluster: String,
    /// Where clients connect
    #[arg(long, env = "YOLMT_LISTEN", value_name = "HOST:PORT", help_heading = CLUSTER)]
    #[arg(default_value = "127.0.0.1:7701")]
    pub listen: String,
    /// Where peers connect [default: this member's entry in --members, or 127.0.0.1:7801]
    #[arg(long, env = "YOLMT_PEER_LISTEN", value_name = "HOST:PORT", help_heading = CLUSTER)]
    pub peer_listen: Option<String>,
    /// Where /metrics, /healthz, /readyz and the live page are served, as plain HTTP
    #[arg(long, env = "YOLMT_METRICS_LISTEN", value_name = "HOST:PORT", help_heading = CLUSTER)]
    #[arg(default_value = "127.0.0.1:7901")]
    pub metrics_listen: String,
    /// Where this member keeps its data; created if missing
    #[arg(long, env = "YOLMT_DATA_DIR", value_name = "DIR", help_heading = CLUSTER)]
    #[arg(default_value = "./yolmt-data")]
    pub data_dir: PathBuf,

    /// Step as soon as there is work, or only on ticks, as the paper does
    #[arg(long, env = "YOLMT_PACING", help_heading = PROTOCOL, default_value = "eager")]
    #[arg(value_parser = PossibleValuesParser::new(["eager", "lockstep"]).map(pacing))]
    pub pacing: Pacing,
    /// The time between heartbeats; up to three times as long while the member is idle
    #[arg(long, env = "YOLMT_TICK_INTERVAL", value_name = "DURATION", help_heading = PROTOCOL)]
    #[arg(default_value = "10ms", value_parser = units::duration)]
    pub tick_interval: Duration,
    /// Silent ticks after which eager pacing suspects a peer
    #[arg(long, env = "YOLMT_SUSPECT_AFTER_TICKS", value_name = "N", help_heading = PROTOCOL)]
    #[arg(default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub suspect_after_ticks: u32,
    /// The built-in algorithm [default: indulgent]
    #[arg(long, env = "YOLMT_ALGORITHM", value_name = "NAME", help_heading = PROTOCOL)]
    #[arg(value_parser = BUILT_IN_NAMES, conflicts_with = "algorithm_endpoint")]
    pub algorithm: Option<String>,
    /// Your own algorithm: http://HOST:PORT, https://HOST:PORT or unix:///PATH
    #[arg(long, env = "YOLMT_ALGORITHM_ENDPOINT", value_name = "URL", help_heading = PROTOCOL)]
    pub algorithm_endpoint: Option<String>,
    /// How long a call to that algorithm may take
    #[arg(long, env = "YOLMT_ALGORITHM_TIMEOUT", value_name = "DURATION", help_heading = PROTOCOL)]
    #[arg(default_value = "5s", value_parser = units::duration)]
    pub algorithm_timeout: Duration,

    /// The certificate chain shown to clients; turns on TLS for them
    #[arg(long, env = "YOLMT_TLS_CERT", value_name = "FILE", help_heading = ACCESS)]
    pub tls_cert: Option<PathBuf>,
    /// The key of --tls-cert
    #[arg(long, env = "YOLMT_TLS_KEY", value_name = "FILE", help_heading = ACCESS)]
    pub tls_key: Option<PathBuf>,
    /// The authorities whose client certificates are accepted
    #[arg(long, env = "YOLMT_CLIENT_CA", value_name = "FILE", help_heading = ACCESS)]
    pub client_ca: Option<PathBuf>,
    /// Lines of `token ROLE SECRET` and `certificate ROLE NAME`; ROLE is read, propose or admin
    #[arg(long, env = "YOLMT_AUTH_FILE", value_name = "FILE", help_heading = ACCESS)]
    pub auth_file: Option<PathBuf>,
    /// The certificate chain shown to peers, for member-ID.CLUSTER.yolmt.internal; turns on mutual TLS
    #[arg(long, env = "YOLMT_PEER_CERT", value_name = "FILE", help_heading = ACCESS)]
    pub peer_cert: Option<PathBuf>,
    /// The key of --peer-cert
    #[arg(long, env = "YOLMT_PEER_KEY", value_name = "FILE", help_heading = ACCESS)]
    pub peer_key: Option<PathBuf>,
    /// The authorities whose peer certificates are accepted
    #[arg(long, env = "YOLMT_PEER_CA", value_name = "FILE", help_heading = ACCESS)]
    pub peer_ca: Option<PathBuf>,
    /// The authorities that vouch for an https:// algorithm
    #[arg(long, env = "YOLMT_ALGORITHM_CA", value_name = "FILE", help_heading = ACCESS)]
    pub algorithm_ca: Option<PathBuf>,
    /// The certificate chain shown to an https:// algorithm
    #[arg(long, env = "YOLMT_ALGORITHM_CERT", value_name = "FILE", help_heading = ACCESS)]
    pub algorithm_cert: Option<PathBuf>,
    /// The key of --algorithm-cert
    #[arg(long, env = "YOLMT_ALGORITHM_KEY", value_name = "FILE", help_heading = ACCESS)]
    pub algorithm_key: Option<PathBuf>,
    /// Allow plain text on client and peer addresses that are not loopback
    #[arg(long, env = "YOLMT_INSECURE", help_heading = ACCESS)]
    #[arg(value_parser = BoolishValueParser::new())]
    pub insecure: bool,

    /// Instances that are started and not yet decided
    #[arg(long, env = "YOLMT_MAX_OPEN_INSTANCES", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "100000", value_parser = units::count)]
    pub max_open_instances: usize,
    /// The bytes of those instances
    #[arg(long, env = "YOLMT_MAX_OPEN_BYTES", value_name = "SIZE", help_heading = LIMITS)]
    #[arg(default_value = "64MiB", value_parser = units::memory)]
    pub max_open_bytes: usize,
    /// Requests that wait for an outcome; each proposal of a batch is one
    #[arg(long, env = "YOLMT_MAX_WAITERS", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "200000", value_parser = units::count)]
    pub max_waiters: usize,
    /// Retired prefixes
    #[arg(long, env = "YOLMT_MAX_RETIRED_PREFIXES", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "100000", value_parser = units::count)]
    pub max_retired_prefixes: usize,
    /// The size of the database near which new proposals are refused
    #[arg(long, env = "YOLMT_QUOTA_BYTES", value_name = "SIZE", help_heading = LIMITS)]
    #[arg(default_value = "8GiB", value_parser = units::size)]
    pub quota_bytes: u64,
    /// Client connections
    #[arg(long, env = "YOLMT_MAX_CONNECTIONS", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "4096", value_parser = units::count)]
    pub max_connections: usize,
    /// Calls and watches in progress on one connection
    #[arg(long, env = "YOLMT_MAX_STREAMS", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "8192", value_parser = units::count)]
    pub max_streams: usize,
    /// Calls in progress on all connections
    #[arg(long, env = "YOLMT_MAX_CALLS", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "32768", value_parser = units::count)]
    pub max_calls: usize,
    /// Watches in progress on all connections
    #[arg(long, env = "YOLMT_MAX_WATCHES", value_name = "N", help_heading = LIMITS)]
    #[arg(default_value = "1024", value_parser = units::count)]
    pub max_watches: usize,
    /// The bytes of requests in progress and of responses not yet sent
    #[arg(long, env = "YOLMT_MAX_BUFFERED_BYTES", value_name = "SIZE", help_heading = LIMITS)]
    #[arg(default_value = "128MiB", value_parser = units::memory)]
    pub max_buffered_bytes: usize,

    /// Threads for network I/O [default: 1 on up to 2 cores, else half of the cores, from 2 to 8]
    #[arg(long, env = "YOLMT_THREADS", value_name = "N", help_heading = PROCESS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: Option<u16>,
    /// How long to poll instead of sleeping while lone decisions follow each other closely; 0 saves
    /// that CPU and adds latency [default: 2ms; 0 with less than 2 cores]
    #[arg(long, env = "YOLMT_BUSY_POLL", value_name = "DURATION", help_heading = PROCESS)]
    #[arg(value_parser = units::poll_duration)]
    pub busy_poll: Option<Duration>,
    /// How logs are written to standard error
    #[arg(long, env = "YOLMT_LOG_FORMAT", value_name = "FORMAT", help_heading = PROCESS)]
    #[arg(default_value = "text")]
    pub log_format: LogFormat,
    /// The least important events that are logged
    #[arg(long, env = "YOLMT_LOG_LEVEL", value_name = "LEVEL", help_heading = PROCESS)]
    #[arg(default_value = "info", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(LEVELS).try_map(|level| level.parse::<Level>()))]
    pub log_level: Level,
}

const LEVELS: [&str; 5] = ["error", "warn", "info", "debug", "trace"];

fn pacing(name: String) -> Pacing {
    if name.eq_ignore_ascii_case("lockstep") { Pacing::Lockstep } else { Pacing::Eager }
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command};

    use super::*;
    use crate::serve::ShutdownOptions;

    #[test]
    fn every_option_has_its_variable_and_is_documented() {
        let manual = include_str!("../../../docs/configuration.md");
        let serve = ShutdownOptions::augment_args(Options::augment_args(Command::new("serve")));
        for option in serve.get_arguments() {
            let long = option.get_long().unwrap();
            let variable = format!("YOLMT_{}", long.to_uppercase().replace('-', "_"));
            assert_eq!(option.get_env(), Some(variable.as_ref()));
            let row = manual.lines().find(|line| line.starts_with(&format!("| `--{long}`")));
            let row = row.unwrap_or_else(|| panic!("--{long} is not documented"));
            if let ([default], true) = (option.get_default_values(), long != "insecure") {
                assert!(row.contains(&format!("`{}`", default.display())), "{row}");
            }
        }
    }
}
