//! The readiness that probes see, and on which a rollout stops the next member.
//!
//! A member that comes back on a new address has a majority as soon as one peer has found it. The
//! others may hold its old address for as long as their name service caches it. If the rollout went
//! on to that one peer, the rest could not decide. So the probes wait for every running member.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use yolmt_proto::v1::{MemberState, MemberStatus};

use crate::{engine::Engine, peer::Peers};

/// Longer than two caches of 30 s in a row keep a name. A link that stays down is another fault.
const MAX_LINK_WAIT: Duration = Duration::from_secs(90);

/// A member counts as down once all have suspected it for this long. Suspicion flickers under load.
const DOWN_AFTER: Duration = Duration::from_secs(1);

const POLL_INTERVAL: Duration = Duration::from_millis(50);

type Readiness = Result<(), String>;

/// Follows the engine's readiness. With `has_host_names`, the first success
/// waits for the links to all running members.
pub fn for_probes(engine: Engine, has_host_names: bool) -> watch::Receiver<Readiness> {
    let (mut readiness, peers) = (engine.readiness(), Arc::<Peers>::from(engine.clone()));
    let receiver = peers.probes.subscribe();
    let publish = move |now: Readiness| peers.probes.send_modify(|published| *published = now);
    publish(Err("starting".into()));
    tokio::spawn(async move {
        let mut awaits_links = has_host_names;
        loop {
            let now = readiness.borrow_and_update().clone();
            if now.is_ok() && std::mem::take(&mut awaits_links) {
                if timeout(MAX_LINK_WAIT, await_links(&engine, &publish)).await.is_err() {
                    tracing::warn!("no longer waiting for links after {MAX_LINK_WAIT:?}");
                }
                continue;
            }
            publish(now);
            if readiness.changed().await.is_err() {
                return;
            }
        }
    });
    receiver
}

/// Resolves once this member is ready, and hears every member that its peers hear.
async fn await_links(engine: &Engine, publish: impl Fn(Readiness)) {
    let (began, mut has_logged) = (Instant::now(), false);
    let mut last_seen_running = began;
    while let Ok(status) = engine.status().await {
        let (silent, heard): (Vec<&MemberStatus>, Vec<_>) =
            status.members.iter().partition(|member| member.state() == MemberState::Silent);
        let is_running = |id: &u32| heard.iter().any(|member| !member.suspects.contains(id));
        let running: Vec<_> = silent.iter().map(|member| member.id).filter(is_running).collect();
        let readiness = engine.readiness().borrow().clone();
        if readiness.is_err() {
            last_seen_running = Instant::now();
            publish(readiness);
        } else if !running.is_empty() {
            last_seen_running = Instant::now();
            let reason = format!(
                "waiting for links with members {running:?}, which are running; \
                 a name in --members may still resolve to an old address"
            );
            if began.elapsed() > DOWN_AFTER && !std::mem::replace(&mut has_logged, true) {
                tracing::warn!("not ready for probes: {reason}");
            }
            publish(Err(reason));
        } else if silent.is_empty() || last_seen_running.elapsed() > DOWN_AFTER {
            break;
        }
        sleep(POLL_INTERVAL).await;
    }
    if has_logged {
        tracing::info!("linked with every running member");
    }
}
