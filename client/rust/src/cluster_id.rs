//! The identity of the cluster that a client keeps to.

use std::sync::OnceLock;

use tonic::{
    Code,
    metadata::{AsciiMetadataValue, MetadataMap},
};

use crate::Error;

const HEADER: &str = "yolmt-cluster-id";

/// The first identity that any endpoint has shown. Members of the first release show none.
#[derive(Default)]
pub(crate) struct ClusterId(OnceLock<AsciiMetadataValue>);

impl ClusterId {
    pub(crate) fn get(&self) -> Option<&str> {
        self.0.get()?.to_str().ok()
    }

    /// Has a member of another cluster refuse the request, before it has any effect.
    pub(crate) fn attach(&self, request: &mut MetadataMap) {
        if let Some(id) = self.0.get() {
            request.insert(HEADER, id.clone());
        }
    }

    /// Keeps to the cluster of this response, unless there is one already.
    pub(crate) fn learn(&self, response: &MetadataMap) {
        if self.0.get().is_none()
            && let Some(id) = response.get(HEADER)
        {
            // A copy, since the header shares the connection's read buffer.
            if let Ok(id) = id.as_bytes().try_into() {
                let _another_came_first = self.0.set(id);
            }
        }
    }

    /// Fails if the response from `address` is another cluster's.
    pub(crate) fn check(&self, address: &str, response: &MetadataMap) -> Result<(), Error> {
        self.learn(response);
        match (self.get(), response.get(HEADER).and_then(|id| id.to_str().ok())) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Error::DifferentCluster(format!(
                "{address} belongs to cluster {theirs}, but this client began with cluster {ours}: \
                 the cluster has been replaced, or the endpoints belong to different clusters"
            ))),
            _ => Ok(()),
        }
    }

    /// Fails if `status` is the refusal of a member of another cluster.
    pub(crate) fn check_failure(&self, address: &str, status: &tonic::Status) -> Result<(), Error> {
        match status.code() {
            Code::FailedPrecondition => self.check(address, status.metadata()),
            _ => Ok(()),
        }
    }
}
