//! The bytes that requests and responses may hold, and who loses them when they run out.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::Notify;
use tonic::Status;

use crate::gate::{Gate, Permit};

/// Messages up to this size may use the last eighth of the budget, so that a few clients with
/// large ones cannot stop everyone else.
const SMALL_BYTES: usize = 16 << 10;

/// How long a connection may sit on a message while others are turned down for lack of room.
const GRACE: Duration = Duration::from_secs(5);

/// A connection that moves this much in one [`GRACE`] is only slow, and gets another.
const BUSY_BYTES: usize = 256 << 10;

/// Traffic on its other streams must not let a connection keep a message for ever.
const MAX_GRACES: usize = 12;

/// The buffered bytes of all connections.
pub struct Budget {
    bytes: Arc<Gate>,
    shortage: Notify,
}

/// The messages that wait for one client to send or to read them.
pub struct Account {
    budget: Arc<Budget>,
    /// Messages in transit, counted apart by whether they began before the last shortage.
    in_transit: [AtomicUsize; 2],
    generation: AtomicUsize,
    moved_bytes: AtomicUsize,
}

/// The room for one message in transit.
pub struct Charge {
    bytes: Permit,
    _transit: Transit,
}

/// A request that has arrived. It keeps its room until the call ends.
pub struct Received {
    pub bytes: Bytes,
    _room: Permit,
}

struct Transit {
    account: Arc<Account>,
    generation: usize,
}

impl Budget {
    /// A budget of `limit_bytes`.
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { bytes: Gate::new(limit_bytes), shortage: Notify::new() })
    }

    /// The account of a new connection.
    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account {
            budget: self.clone(),
            in_transit: Default::default(),
            generation: AtomicUsize::new(0),
            moved_bytes: AtomicUsize::new(0),
        })
    }
}

impl Account {
    /// Takes room for a message, before any is allocated.
    pub(super) fn charge(self: &Arc<Self>, size_bytes: usize) -> Result<Charge, Status> {
        let limit = self.budget.bytes.limit();
        let headroom = if size_bytes <= SMALL_BYTES { 0 } else { limit / 8 };
        let Some(bytes) = self.budget.bytes.take(size_bytes, headroom) else {
            self.budget.shortage.notify_waiters();
            return Err(Status::resource_exhausted(format!(
                "requests and unsent responses would pass this member's limit of {limit} bytes \
                 (--max-buffered-bytes); retry later"
            )));
        };
        let generation = self.generation.load(Relaxed) % 2;
        self.in_transit[generation].fetch_add(1, Relaxed);
        Ok(Charge { bytes, _transit: Transit { account: self.clone(), generation } })
    }

    /// Notes bytes that the connection has read or written.
    pub fn moved(&self, size_bytes: usize) {
        self.moved_bytes.fetch_add(size_bytes, Relaxed);
    }

    /// Resolves when the connection should be closed: the budget ran short, and the client does
    /// not finish sending or reading a message that was in transit then.
    pub async fn stalled(&self) {
        'shortages: loop {
            self.budget.shortage.notified().await;
            let older = self.generation.fetch_add(1, Relaxed) % 2;
            for _ in 0..MAX_GRACES {
                self.moved_bytes.store(0, Relaxed);
                tokio::time::sleep(GRACE).await;
                if self.in_transit[older].load(Relaxed) == 0 {
                    continue 'shortages;
                }
                if self.moved_bytes.load(Relaxed) < BUSY_BYTES {
                    break;
                }
            }
            return;
        }
    }
}

impl Charge {
    /// Keeps the room of a request that has arrived. From here the client waits for the member.
    pub fn arrived(self, bytes: Bytes) -> Received {
        Received { bytes, _room: self.bytes }
    }
}

impl Received {
    /// Gives up this form of the request, and takes room for another.
    pub fn replace(self, bytes: Bytes, account: &Arc<Account>) -> Result<Self, Status> {
        drop(self);
        Ok(account.charge(bytes.len())?.arrived(bytes))
    }
}

impl Drop for Transit {
    fn drop(&mut self) {
        self.account.in_transit[self.generation].fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_messages_leave_room_for_small_ones() {
        let account = Budget::new(8 << 20).account();
        let large: Vec<_> = (0..7).map(|_| account.charge(1 << 20).unwrap()).collect();
        assert!(account.charge(SMALL_BYTES + 1).is_err());
        assert!(account.charge(SMALL_BYTES).is_ok());
        drop(large);
        assert!(account.charge(7 << 20).is_ok());
    }
}
