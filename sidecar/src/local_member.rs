//! Who this member is, as it tells its peers and its clients.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use yolmt_core::{Identity, MemberId, algorithm::Description};

pub(crate) struct LocalMember {
    pub id: MemberId,
    pub cluster: String,
    /// Every member's peer address, in order of id.
    pub addresses: Vec<String>,
    /// The data directory's.
    pub identity: Identity,
    /// A random number for this run.
    pub incarnation: u64,
    algorithm: OnceLock<Description>,
    cluster_id: OnceLock<Identity>,
    has_joined: AtomicBool,
}

impl LocalMember {
    pub fn new(
        id: MemberId,
        cluster: String,
        addresses: Vec<String>,
        identity: Identity,
        incarnation: u64,
    ) -> Self {
        let (algorithm, cluster_id, has_joined) = Default::default();
        Self { id, cluster, addresses, identity, incarnation, algorithm, cluster_id, has_joined }
    }

    pub fn member_count(&self) -> u32 {
        self.addresses.len() as u32
    }

    pub fn peers(&self) -> impl Iterator<Item = MemberId> + use<> {
        let id = self.id;
        MemberId::all(self.member_count()).filter(move |member| *member != id)
    }

    /// Known once the algorithm has described itself and the member runs.
    pub fn algorithm(&self) -> Option<&Description> {
        self.algorithm.get()
    }

    pub fn set_algorithm(&self, algorithm: Description) {
        self.algorithm.get_or_init(|| algorithm);
    }

    /// Known once it is on disk.
    pub fn cluster_id(&self) -> Option<Identity> {
        self.cluster_id.get().copied()
    }

    pub fn set_cluster_id(&self, id: Option<Identity>) {
        if let Some(id) = id {
            self.cluster_id.get_or_init(|| id);
        }
    }

    pub fn has_joined(&self) -> bool {
        self.has_joined.load(Relaxed)
    }

    pub fn set_joined(&self, has_joined: bool) {
        self.has_joined.store(has_joined, Relaxed);
    }
}
