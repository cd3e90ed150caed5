//! What happens to each instance, for a driver that asks to be told.

use crate::{Name, inspection::TraceEvent};

/// Events beyond this many are only counted, until the driver has taken those before them.
const MAX_EVENTS: usize = 1 << 16;

#[derive(Debug, Default)]
pub(crate) struct Trace {
    is_on: bool,
    events: Vec<(Name, TraceEvent)>,
    dropped_count: u64,
}

impl Trace {
    pub fn start(&mut self) {
        self.is_on = true;
    }

    /// Until the trace is started, this only tests a flag.
    #[inline]
    pub fn record<'a>(&mut self, describe: impl FnOnce() -> (&'a Name, TraceEvent)) {
        if self.is_on {
            self.push(describe());
        }
    }

    #[cold]
    fn push(&mut self, (name, event): (&Name, TraceEvent)) {
        if self.events.len() < MAX_EVENTS {
            self.events.push((name.clone(), event));
        } else {
            self.dropped_count += 1;
        }
    }

    pub fn take(&mut self) -> (Vec<(Name, TraceEvent)>, u64) {
        (std::mem::take(&mut self.events), std::mem::take(&mut self.dropped_count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_computed_while_it_is_off_and_little_is_kept_while_it_is_on() {
        let (mut trace, name) = (Trace::default(), Name::new("a").unwrap());
        trace.record(|| unreachable!("the trace is off"));
        trace.start();
        (0..MAX_EVENTS + 3).for_each(|_| trace.record(|| (&name, TraceEvent::Synced)));
        let (events, dropped_count) = trace.take();
        assert_eq!((events.len(), dropped_count), (MAX_EVENTS, 3));
        assert_eq!(trace.take(), (Vec::new(), 0));
    }
}
