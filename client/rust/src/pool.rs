//! The endpoints that a call may go to, and whose turn it is.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::sync::Mutex;

use crate::{cluster::Cluster, endpoint::Endpoint};

/// A set of endpoints is one bit for each, by index.
pub(crate) type Set = u64;
pub(crate) const MAX_ENDPOINTS: usize = Set::BITS as usize;

pub(crate) struct Pool {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) endpoints: Vec<Arc<Endpoint>>,
    /// Whether the caller has singled out an endpoint, and wants its view even if it is not ready.
    pub(crate) is_singled_out: bool,
    /// Held by the call that compares the endpoints, while the others wait for its result.
    pub(crate) comparing: Mutex<()>,
    next: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(cluster: Cluster) -> Self {
        Self::of(cluster.endpoints.clone(), Arc::new(cluster), false)
    }

    pub(crate) fn single_out(&self, endpoint: &Arc<Endpoint>) -> Self {
        Self::of(vec![Arc::clone(endpoint)], Arc::clone(&self.cluster), true)
    }

    fn of(endpoints: Vec<Arc<Endpoint>>, cluster: Arc<Cluster>, is_singled_out: bool) -> Self {
        // A random start spreads the calls of short-lived clients too.
        let next = AtomicUsize::new(fastrand::usize(..endpoints.len()));
        Self { cluster, endpoints, is_singled_out, comparing: Mutex::new(()), next }
    }

    /// The next good endpoint outside `skip`, or else a bad one.
    pub(crate) fn pick(&self, skip: Set) -> Option<usize> {
        let count = self.endpoints.len();
        let start = self.next.fetch_add(1, Relaxed) % count;
        let mut bad = None;
        for offset in 0..count {
            let index = (start + offset) % count;
            if skip & (1 << index) != 0 {
                continue;
            }
            if self.endpoints[index].is_good() {
                // Else the endpoint after a bad one would get that one's calls as well as its own.
                if offset > 0 {
                    self.next.fetch_add(offset, Relaxed);
                }
                return Some(index);
            }
            self.endpoints[index].monitor();
            bad = bad.or(Some(index));
        }
        bad.inspect(|index| self.endpoints[*index].redial())
    }
}

impl fmt::Debug for Pool {
    /// Shows the addresses only, since an endpoint holds the token.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.endpoints.iter().map(|it| &it.address)).finish()
    }
}

#[cfg(test)]
mod tests {
    /// Nothing here yields, so the probes that `pick` spawns never run.
    #[tokio::test]
    async fn good_endpoints_share_the_calls_of_a_bad_one() {
        let pool = crate::Client::new(["127.0.0.1:1"; 3]).unwrap().failover.pool;
        pool.endpoints[1].mark_bad(Default::default(), "down".into());
        let mut picks = [0; 3];
        (0..100).for_each(|_| picks[pool.pick(0).unwrap()] += 1);
        assert_eq!(picks, [50, 0, 50]);
        assert_eq!(pool.pick(0b101), Some(1));
        assert_eq!(pool.pick(0b111), None);
    }
}
