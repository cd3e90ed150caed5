//! Whose directory this is, and whether it may be used.

use rocksdb::WriteBatch;
use serde::{Deserialize, Serialize};
use yolmt_core::{
    HardState, Identity,
    algorithm::Description,
    codec::{self, FORMAT_VERSION},
};

use super::{Database, FAMILIES, FORMAT_KEY, HARD_STATE_KEY, StorageError, Store};

const OWNER_KEY: &[u8] = b"charter";
const ALGORITHM_KEY: &[u8] = b"algorithm";
pub(super) const CLUSTER_ID_KEY: &[u8] = b"cluster";
const CONDEMNED_KEY: &[u8] = b"condemned";

/// The member that a directory belongs to, which never changes. Addresses are not part of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryOwner {
    /// The cluster's name.
    pub cluster: String,
    /// The member's number.
    pub member: u32,
    /// The cluster's size.
    pub member_count: u32,
}

/// Gives an empty directory its owner and its identity, or checks those of a used one.
pub(super) fn claim(database: &Database, given: &DirectoryOwner) -> Result<(), StorageError> {
    let Some(stored) = database.db.get(OWNER_KEY)? else { return initialize(database, given) };
    let stored: DirectoryOwner =
        codec::decode(&stored).map_err(|error| StorageError::corrupt("owner record", error))?;
    if stored.cluster != given.cluster {
        return Err(StorageError::OtherCluster {
            stored: stored.cluster,
            given: given.cluster.clone(),
        });
    }
    if stored.member != given.member {
        return Err(StorageError::OtherMember { stored: stored.member, given: given.member });
    }
    if stored.member_count != given.member_count {
        return Err(StorageError::OtherSize {
            stored: stored.member_count,
            given: given.member_count,
        });
    }
    match database.db.get(CONDEMNED_KEY)? {
        Some(reason) => Err(StorageError::Condemned(String::from_utf8_lossy(&reason).into_owned())),
        None => Ok(()),
    }
}

fn initialize(database: &Database, owner: &DirectoryOwner) -> Result<(), StorageError> {
    for family in FAMILIES {
        if database.scan(family).next().transpose()?.is_some() {
            return Err(StorageError::corrupt("owner record", "it is missing"));
        }
    }
    let mut identity = [0; 16];
    getrandom::fill(&mut identity)
        .map_err(|error| StorageError::Io(format!("no random identity: {error}")))?;
    let mut batch = WriteBatch::default();
    batch.put(FORMAT_KEY, FORMAT_VERSION.to_be_bytes());
    batch.put(OWNER_KEY, codec::encode(owner));
    batch.put(
        HARD_STATE_KEY,
        codec::encode(&HardState::new(Identity(identity), owner.member_count)),
    );
    database.write_synced(batch)
}

impl Store {
    /// The cluster's identity, if it has been stored.
    pub fn cluster_id(&self) -> Result<Option<Identity>, StorageError> {
        let stored = self.0.db.get(CLUSTER_ID_KEY)?.map(|bytes| bytes.try_into().map(Identity));
        stored.transpose().map_err(|_| StorageError::corrupt("cluster identity", "wrong length"))
    }

    /// Records the algorithm, unless open instances hold states of another.
    pub fn adopt_algorithm(&self, algorithm: &Description) -> Result<(), StorageError> {
        let given = format!("{:?} version {}", algorithm.name, algorithm.version);
        let record = codec::encode(&(&algorithm.name, algorithm.version));
        let stored = self.0.db.get(ALGORITHM_KEY)?;
        if stored.as_ref() == Some(&record) {
            return Ok(());
        }
        if let Some(stored) = stored
            && !self.0.open_instances.lock().is_empty()
        {
            let (name, version): (&str, u32) = codec::decode(&stored)
                .map_err(|error| StorageError::corrupt("algorithm record", error))?;
            return Err(StorageError::OtherAlgorithm {
                stored: format!("{name:?} version {version}"),
                given,
            });
        }
        let mut batch = WriteBatch::default();
        batch.put(ALGORITHM_KEY, record);
        self.0.write_synced(batch)
    }

    /// Makes every later [`Store::open`] fail with `reason`, also while no peer is there to object.
    pub fn condemn(&self, reason: &str) -> Result<(), StorageError> {
        let mut batch = WriteBatch::default();
        batch.put(CONDEMNED_KEY, reason);
        self.0.write_synced(batch)
    }
}
