//! Whether there is room for one more instance or waiter.

use crate::{Capacity, Config, Rejection, wrapper::Instances};

#[derive(Debug)]
pub(crate) struct Limits {
    capacity: Capacity,
    /// Every member may fill its own capacity, and each has to hold the others' instances too.
    member_count: usize,
    recent_bytes: usize,
    window_bytes: usize,
    is_storage_full: bool,
}

/// Locks may pass each limit by an eighth, so that other load does not cost a holder its lock.
fn with_reserve(limit: usize) -> usize {
    limit.saturating_add(limit / 8)
}

impl Limits {
    pub fn new(config: &Config) -> Self {
        Self {
            capacity: config.capacity,
            member_count: config.membership().size(),
            recent_bytes: config.recent_bytes,
            window_bytes: config.window_bytes,
            is_storage_full: false,
        }
    }

    pub fn set_storage_full(&mut self, is_full: bool) {
        self.is_storage_full = is_full;
    }

    /// Checks one more waiter. A request that `is_of_holder` renews or releases a lock.
    pub fn check_waiters(&self, waiter_count: usize, is_of_holder: bool) -> Result<(), Rejection> {
        let limit = self.capacity.waiters;
        let room = if is_of_holder { self.max_waiters() } else { limit };
        if waiter_count < room { Ok(()) } else { Err(Rejection::TooManyWaiters(limit)) }
    }

    /// The most waiters, renewals and releases of locks included.
    pub fn max_waiters(&self) -> usize {
        with_reserve(self.capacity.waiters)
    }

    /// Whether this member may start a version of a lock, whatever the quota.
    pub fn has_room_for_lock(&self, instances: &Instances) -> bool {
        instances.len() < with_reserve(self.capacity.open_instances)
            && instances.size_bytes() < with_reserve(self.capacity.open_bytes)
    }

    /// Checks a client's new instance of `size_bytes`, while the log has `log_bytes` in memory.
    pub fn check_proposal(
        &self,
        size_bytes: usize,
        instances: &Instances,
        log_bytes: usize,
    ) -> Result<(), Rejection> {
        self.check_storage()?;
        self.check_instance(size_bytes, instances, log_bytes)
    }

    pub fn check_storage(&self) -> Result<(), Rejection> {
        if self.is_storage_full { Err(Rejection::StorageFull) } else { Ok(()) }
    }

    /// Like [`check_proposal`](Self::check_proposal), whatever the quota.
    pub fn check_instance(
        &self,
        size_bytes: usize,
        instances: &Instances,
        log_bytes: usize,
    ) -> Result<(), Rejection> {
        let Capacity { open_instances, open_bytes, .. } = self.capacity;
        // Decisions that await a slow disk hold their values as open instances do.
        let unsynced_bytes = log_bytes.saturating_sub(self.recent_bytes);
        if instances.len() >= open_instances {
            Err(Rejection::TooManyOpen(open_instances))
        } else if instances.size_bytes() + unsynced_bytes + size_bytes > open_bytes {
            Err(Rejection::TooManyOpenBytes(open_bytes))
        } else {
            Ok(())
        }
    }

    /// Checks a retirement that would add to `retired_count` prefixes.
    pub fn check_retirement(&self, retired_count: usize) -> Result<(), Rejection> {
        let limit = self.capacity.retired_prefixes;
        if retired_count < limit { Ok(()) } else { Err(Rejection::TooManyRetired(limit)) }
    }

    /// The most open instances, those of peers included.
    pub fn max_open(&self) -> usize {
        with_reserve(self.capacity.open_instances).saturating_mul(self.member_count)
    }

    pub fn has_room_for_peer_instance(&self, instances: &Instances) -> bool {
        instances.len() < self.max_open()
            && instances.size_bytes()
                < with_reserve(self.capacity.open_bytes).saturating_mul(self.member_count)
    }

    /// Whether a frame's body can be taken in. Log entries pile up only while the disk is behind.
    pub fn has_room_for_body(&self, log_bytes: usize) -> bool {
        log_bytes <= self.recent_bytes + self.member_count * self.window_bytes
    }
}
