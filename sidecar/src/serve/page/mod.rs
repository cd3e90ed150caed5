//! The live page: its files, and the snapshots that it polls. The browser keeps the history.

mod snapshot;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::sync::Mutex;

use self::snapshot::{Run, Snapshot};
use crate::{engine::Engine, metrics::Metrics};

/// The page loads only its own files, and the browser refuses to turn a string into markup.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; \
    style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

/// A status walks the open instances under the driver's lock. So all pages share one this long.
const SNAPSHOT_LIFETIME: Duration = Duration::from_millis(500);

/// The content type and the text of the page's file at `path`.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    Some(match path {
        "/" => ("text/html; charset=utf-8", include_str!("assets/index.html")),
        "/page/style.css" => ("text/css; charset=utf-8", include_str!("assets/style.css")),
        "/page/main.js" => (SCRIPT, include_str!("assets/main.js")),
        "/page/dom.js" => (SCRIPT, include_str!("assets/dom.js")),
        "/page/history.js" => (SCRIPT, include_str!("assets/history.js")),
        "/page/members.js" => (SCRIPT, include_str!("assets/members.js")),
        "/page/plots.js" => (SCRIPT, include_str!("assets/plots.js")),
        _ => return None,
    })
}

/// Takes snapshots when pages ask for them, and does nothing while no page is open.
pub struct Snapshots {
    engine: Engine,
    metrics: Arc<Metrics>,
    run_id: u32,
    started_at: Instant,
    latest: Mutex<Option<(Instant, Bytes)>>,
}

impl Snapshots {
    pub fn new(engine: Engine, metrics: Arc<Metrics>) -> Self {
        let (run_id, started_at) = (fastrand::u32(..), Instant::now());
        Self { engine, metrics, run_id, started_at, latest: Mutex::default() }
    }

    /// A recent snapshot, or `None` if the process is exiting.
    pub async fn recent(&self, readiness: impl FnOnce() -> Result<(), String>) -> Option<Bytes> {
        let mut latest = self.latest.lock().await;
        if latest.as_ref().is_none_or(|(taken_at, _)| taken_at.elapsed() >= SNAPSHOT_LIFETIME) {
            let status = self.engine.status().await.ok()?;
            let uptime_seconds = self.started_at.elapsed().as_secs_f64();
            let run = Run { run_id: self.run_id, uptime_seconds };
            let snapshot = Snapshot::new(run, status, readiness(), &self.metrics);
            let json = serde_json::to_vec(&snapshot).expect("a snapshot has no map to refuse");
            *latest = Some((Instant::now(), json.into()));
        }
        latest.as_ref().map(|(_, json)| json.clone())
    }
}
