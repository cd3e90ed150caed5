//! The ticks. They come from the runtime that reads the peers' frames, so when it is paused they
//! are too.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, MissedTickBehavior, interval, timeout_at},
};

/// Ticks at a fixed interval, or at a multiple of it while the member is quiescent.
pub(crate) struct Clock {
    multiplier: AtomicU32,
    woken: Notify,
}

impl Clock {
    pub fn new() -> Self {
        Self { multiplier: AtomicU32::new(1), woken: Notify::new() }
    }

    /// Takes the member's tick multiplier.
    pub fn set_multiplier(&self, multiplier: u32) {
        if self.multiplier.swap(multiplier, Relaxed) > multiplier {
            self.woken.notify_one();
        }
    }

    /// Says that a heartbeat has woken the runtime. A long tick that is half over then ends, so
    /// quiescent members fall into step, and each wakes once for all that a tick brings.
    pub fn note_heartbeat(&self) {
        if self.multiplier.load(Relaxed) > 1 {
            self.woken.notify_one();
        }
    }

    /// Calls `tick` for ever. Ticks that were missed count as one.
    pub async fn run(&self, period: Duration, tick: impl Fn()) {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            tick();
            if self.multiplier.load(Relaxed) > 1 {
                while self.wait_while_quiescent(period).await {
                    tick();
                }
                ticks.reset_immediately();
            }
        }
    }

    /// Waits for the next tick, and returns whether the member is still quiescent.
    async fn wait_while_quiescent(&self, period: Duration) -> bool {
        let began = Instant::now();
        loop {
            let length = period * self.multiplier.load(Relaxed);
            let is_over = timeout_at(began + length, self.woken.notified()).await.is_err();
            let multiplier = self.multiplier.load(Relaxed);
            if is_over || (multiplier > 1 && began.elapsed() >= length / 2) {
                return multiplier > 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use tokio::time::sleep;

    use super::*;

    /// The milliseconds at which a clock of 10 ms ticks while `script` runs.
    async fn ticks_during(clock: &Clock, script: impl Future<Output = ()>) -> Vec<u128> {
        let (began, ticks) = (Instant::now(), RefCell::new(Vec::new()));
        let tick = || ticks.borrow_mut().push(began.elapsed().as_millis());
        tokio::select! {
            () = clock.run(Duration::from_millis(10), tick) => {}
            () = script => {}
        }
        ticks.into_inner()
    }

    async fn pass(milliseconds: u64) {
        sleep(Duration::from_millis(milliseconds)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_tick_ends_with_the_quiescence() {
        let clock = Clock::new();
        let script = async {
            pass(15).await;
            clock.set_multiplier(3);
            pass(68).await;
            clock.set_multiplier(1);
            pass(20).await;
            clock.set_multiplier(3);
            pass(22).await;
            clock.set_multiplier(1);
            pass(12).await;
        };
        assert_eq!(ticks_during(&clock, script).await, [0, 10, 20, 50, 80, 90, 100, 110, 125, 135]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_heartbeat_ends_a_long_tick_only_once_it_is_half_over() {
        let clock = Clock::new();
        clock.set_multiplier(3);
        let script = async {
            for milliseconds in [14, 2, 1] {
                pass(milliseconds).await;
                clock.note_heartbeat();
            }
            pass(40).await;
        };
        assert_eq!(ticks_during(&clock, script).await, [0, 16, 46]);
    }
}
