//! What a member does between SIGTERM and closing its ports.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{departure::Departure, units};
use crate::engine::Engine;

const SHUTDOWN: &str = "Shutdown";

/// Time for the peers to see that this member stops too, if the whole cluster is being stopped.
/// They could not tell that from a crash, and would wait for it.
const MIN_DRAIN_AFTER_WAIT: Duration = Duration::from_secs(1);

/// How a member answers SIGTERM. By default it stops at once.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct ShutdownOptions {
    /// After SIGTERM, the longest time to keep running while the others need this member for a majority
    #[arg(long, env = "YOLMT_SHUTDOWN_WAIT", value_name = "DURATION", help_heading = SHUTDOWN)]
    #[arg(default_value = "0", value_parser = duration_or_none)]
    pub shutdown_wait: Duration,
    /// How long to then fail the readiness probes and keep serving, while load balancers move on
    #[arg(long, env = "YOLMT_SHUTDOWN_DRAIN", value_name = "DURATION", help_heading = SHUTDOWN)]
    #[arg(default_value = "0", value_parser = duration_or_none)]
    pub shutdown_drain: Duration,
}

fn duration_or_none(text: &str) -> Result<Duration, String> {
    match units::any_duration(text) {
        Ok(Duration::ZERO) => Ok(Duration::ZERO),
        _ => units::duration(text).map_err(|expected| format!("{expected}, or 0")),
    }
}

/// Waits until the cluster can do without the member, and then until clients have been sent
/// elsewhere. The probes fail once `draining` is cancelled.
pub async fn prepare(options: ShutdownOptions, engine: &Engine, draining: &CancellationToken) {
    let ShutdownOptions { shutdown_wait: wait, shutdown_drain: drain } = options;
    let drain = if wait.is_zero() { drain } else { drain.max(MIN_DRAIN_AFTER_WAIT) };
    let deadline = Instant::now() + wait;
    let mut departure = Departure::new(engine.clone(), wait.is_zero());
    departure.await_turn(deadline).await;
    if !drain.is_zero() {
        tracing::info!("draining for {drain:?}");
        draining.cancel();
        sleep(drain).await;
        // A peer may have failed meanwhile.
        departure.await_turn(deadline + drain).await;
    }
}
