//! A member as a process: its options, its three ports, its signals and its exit.

mod address;
mod clients;
mod config;
mod departure;
mod dialer;
mod discovery;
mod listener;
mod log_format;
mod logging;
mod monitor;
mod options;
mod paced;
mod page;
mod peers;
mod readiness;
mod shutdown;
pub(crate) mod stderr;
pub(crate) mod units;

use std::{io, net::SocketAddr, num::NonZero, sync::Arc, thread, time::Duration};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{Signal, SignalKind, signal},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use log_format::LogFormat;
pub use logging::init_logging;
pub(crate) use logging::log_panics;
pub use options::Options;
pub use shutdown::ShutdownOptions;

use crate::{
    access::{self, AccessError},
    api,
    engine::{Engine, EngineError},
    metrics::Metrics,
};
use clients::Clients;
use config::Config;
use discovery::Discovery;
use listener::Listener;
use monitor::Monitor;

/// The longest wait for the engine and the clients to finish, after a signal or a failure.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(4);

/// Of that, how long calls in progress get to finish by themselves. Those that still wait are
/// then told `UNAVAILABLE`, so this must be shorter than their connections' farewell.
const LAST_CALLS_TIMEOUT: Duration = Duration::from_millis(500);

/// Files that client connections must leave to RocksDB and to the other ports.
const RESERVED_FILES: usize =
    1024 + clients::OVERFLOW_CONNECTIONS + peers::MAX_CONNECTIONS + monitor::MAX_CONNECTIONS;

/// Why a member could not start, or had to stop. Each reads as one line.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    /// The options are wrong, or do not fit together.
    #[error("{0}")]
    Options(String),
    /// A certificate, key or auth file is unusable.
    #[error(transparent)]
    Access(#[from] AccessError),
    /// A port is taken, or an address is not this machine's.
    #[error("cannot listen on {address} ({option}): {cause}")]
    Listen {
        /// The option that sets the address.
        option: &'static str,
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The system refused threads or signal handlers.
    #[error("cannot start: {0}")]
    Start(io::Error),
    /// The data directory or the protocol stopped the member.
    #[error(transparent)]
    Engine(#[from] EngineError),
}

/// Runs a member until SIGTERM or SIGINT, or until it fails. SIGHUP reloads its credentials.
pub fn run(options: Options) -> Result<(), ServeError> {
    run_with(options, ShutdownOptions::default())
}

/// Like [`run`], with a say in what happens after SIGTERM.
pub fn run_with(options: Options, shutdown: ShutdownOptions) -> Result<(), ServeError> {
    // Huge pages would keep far more memory resident, for little speed.
    #[cfg(target_os = "linux")]
    let _only_a_hint = nix::sys::prctl::set_thp_disable(true);
    let runtime = runtime(options.threads).map_err(ServeError::Start)?;
    let result = runtime.block_on(async {
        // First, since reading the options can wait long for the name service.
        let hangups = signal(SignalKind::hangup()).map_err(ServeError::Start)?;
        let config = Config::new(&options)?;
        tokio::spawn(reload_on(hangups));
        serve(config, shutdown).await
    });
    // A name look-up or a read that hangs on a blocking thread must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn reload_on(mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        tracing::info!(signal = "SIGHUP", "reading the credentials again");
        let _a_panic_is_logged = tokio::task::spawn_blocking(access::reload_all).await;
    }
}

/// The cores that this process may use, within a container's limit.
fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

/// On two cores the engine's threads need the second, and hand-offs between I/O threads would
/// cost more than they gain.
fn runtime(threads: Option<u16>) -> io::Result<Runtime> {
    let cores = cores();
    let default = if cores <= 2 { 1 } else { (cores / 2).clamp(2, 8) };
    match threads.map_or(default, usize::from) {
        1 => Builder::new_current_thread().enable_all().build(),
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    }
}

async fn serve(config: Config, shutdown: ShutdownOptions) -> Result<(), ServeError> {
    let mut terminate = signal(SignalKind::terminate()).map_err(ServeError::Start)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(ServeError::Start)?;
    let connections = affordable_connections().min(config.limits.connections);

    // The ports come first, so that a start that fails on one leaves the directory untouched.
    let authorize = peers::authorize(config.engine.cluster.clone(), config.peer_tls.is_some());
    let client_port = Listener::bind("--listen", config.client_address, config.client_tls)?;
    let peer_port = Listener::bind("--peer-listen", config.peer_address, config.peer_tls)?;
    let metrics_port = Listener::bind("--metrics-listen", config.metrics_address, None)?;

    let (member, cluster) = (config.engine.id.0, config.engine.cluster.clone());
    let metrics = Metrics::new();
    stderr::count_drops_in(metrics.log_dropped.clone());
    let engine = Engine::start(config.engine, Arc::new(config.dialer), metrics.clone())?;
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        cluster,
        member,
        clients = %client_port.address,
        peers = %peer_port.address,
        metrics = %metrics_port.address,
        "listening"
    );
    if connections < config.limits.connections {
        tracing::warn!(connections, "the limit on open files (ulimit -n) lowers --max-connections");
    }

    let stopping = CancellationToken::new();
    let limits = api::Limits { connections, ..config.limits };
    let api = api::service(engine.clone(), &metrics, config.policy, limits, stopping.clone());
    let draining = stopping.child_token();
    let readiness = readiness::for_probes(engine.clone(), config.has_host_names);
    let discovery = Discovery::start(readiness.clone(), draining.clone()).await;
    let discovery = discovery.map_err(|error| ServeError::Start(io::Error::other(error)))?;
    let client_tasks = TaskTracker::new();
    let clients = Clients::new(client_port, api, discovery, limits, stopping.clone());
    client_tasks.spawn(clients.serve(client_tasks.clone()));
    tokio::spawn(peers::serve(peer_port, engine.clone(), authorize));
    let snapshots = page::Snapshots::new(engine.clone(), metrics.clone());
    let monitor = Monitor { metrics, readiness, snapshots, stopping: draining.clone() };
    tokio::spawn(monitor.serve(metrics_port));

    let terminated = async {
        terminate.recv().await;
        shutdown::prepare(shutdown, &engine, &draining).await;
    };
    let signal = tokio::select! {
        biased;
        error = engine.failed() => Err(error),
        () = terminated => Ok("SIGTERM"),
        _ = interrupt.recv() => Ok("SIGINT"),
    };
    if let Ok(signal) = signal {
        tracing::info!(signal, "shutting down");
    }
    stopping.cancel();
    client_tasks.close();
    let finished = async {
        let _the_rest_are_ended = timeout(LAST_CALLS_TIMEOUT, client_tasks.wait()).await;
        tokio::join!(engine.shutdown(), client_tasks.wait())
    };
    let _exit_either_way = timeout(SHUTDOWN_TIMEOUT, finished).await;
    Ok(signal.map(drop)?)
}

/// Raises the limit on open files as far as it goes, and says how many clients fit under it.
/// If clients took the last file, RocksDB's next write would fail and stop the member.
fn affordable_connections() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return usize::MAX };
    let raised = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok();
    let files = usize::try_from(if raised { hard } else { soft }).unwrap_or(usize::MAX);
    files.saturating_sub(RESERVED_FILES).max(files / 8)
}
