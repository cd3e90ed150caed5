//! The cluster's identity, in the metadata of requests and responses.

use std::sync::OnceLock;

use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::Status;

use crate::engine::Engine;

static CLUSTER_ID: HeaderName = HeaderName::from_static("yolmt-cluster-id");

pub struct ClusterId {
    engine: Engine,
    /// It never changes once it is known.
    header: OnceLock<HeaderValue>,
}

impl ClusterId {
    pub fn new(engine: Engine) -> Self {
        Self { engine, header: OnceLock::new() }
    }

    fn known(&self) -> Option<&HeaderValue> {
        self.header.get().or_else(|| {
            let header = self.engine.cluster_id()?.to_string().try_into().ok()?;
            Some(self.header.get_or_init(|| header))
        })
    }

    /// Fails if the request is meant for another cluster, or may be.
    pub fn check(&self, request: &HeaderMap) -> Result<(), Status> {
        let Some(wanted) = request.get(&CLUSTER_ID).filter(|id| !id.is_empty()) else {
            return Ok(());
        };
        match self.known() {
            Some(own) if own.as_bytes().eq_ignore_ascii_case(wanted.as_bytes()) => Ok(()),
            Some(own) => Err(Status::failed_precondition(format!(
                "this member belongs to cluster {}, but the call is for another \
                 (yolmt-cluster-id); the address is wrong, or the cluster has been replaced",
                own.to_str().unwrap_or_default()
            ))),
            // Beside members of a release without identities, one can be ready and have none.
            None => self.engine.readiness().borrow().as_ref().copied().map_err(|reason| {
                Status::unavailable(format!(
                    "this member does not know its cluster's identity yet, and is not ready \
                     ({reason}); try another"
                ))
            }),
        }
    }

    /// Adds the identity to a response, if it is known.
    pub fn stamp(&self, response: &mut HeaderMap) {
        if let Some(own) = self.known() {
            response.insert(&CLUSTER_ID, own.clone());
        }
    }
}
