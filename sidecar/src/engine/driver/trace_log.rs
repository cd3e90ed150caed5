//! The lines of `--log-level debug`, which follow each instance through its steps.

use tracing::{Level, debug};
use yolmt_core::{Member, Name, inspection::TraceEvent};

/// Has the member record its steps, unless the lines would be filtered out.
pub(super) fn start_if_wanted(member: &mut Member) {
    if tracing::enabled!(Level::DEBUG) {
        member.start_trace();
    }
}

/// Logs what the member has recorded.
pub(super) fn write(member: &mut Member) {
    let (events, dropped_count) = member.take_trace();
    for (name, event) in events {
        write_event(&name, event);
    }
    if dropped_count > 0 {
        debug!(events = dropped_count, "left out events of instances that came too fast");
    }
}

fn write_event(instance: &Name, event: TraceEvent) {
    match event {
        TraceEvent::Opened { origin, process } => {
            debug!(?instance, origin = origin.0, process = process.0, "opened")
        }
        TraceEvent::Restored { round } => debug!(?instance, round, "loaded from the disk"),
        TraceEvent::Stepped { round, received_from, sent_to, suspects } => {
            let received_from = received_from.map(|member| member.0);
            debug!(?instance, round, received_from, ?sent_to, ?suspects, "took a step")
        }
        TraceEvent::Failed(failure) => debug!(?instance, %failure, "a step failed"),
        TraceEvent::Synced => debug!(?instance, "synced its state"),
        TraceEvent::Decided { round } => debug!(?instance, round, "decided"),
        TraceEvent::Learned { source } => {
            debug!(?instance, from = source.0, "learned the decision")
        }
        TraceEvent::Retired => debug!(?instance, "closed by a retirement"),
        TraceEvent::Overtaken => debug!(?instance, "closed by a later version"),
    }
}
