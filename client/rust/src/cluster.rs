//! All the endpoints that a client was given, which must be of one cluster.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::{sync::OnceCell, time::timeout};

use crate::{Error, Status, cluster_id::ClusterId, endpoint::Endpoint};

pub(crate) struct Cluster {
    pub(crate) id: Arc<ClusterId>,
    pub(crate) endpoints: Vec<Arc<Endpoint>>,
    compared: OnceCell<()>,
}

impl Cluster {
    pub(crate) fn new(id: Arc<ClusterId>, endpoints: Vec<Arc<Endpoint>>) -> Self {
        Self { id, endpoints, compared: OnceCell::new() }
    }

    /// Whether the endpoints have been found to agree, as one alone does.
    pub(crate) fn is_compared(&self) -> bool {
        self.compared.initialized() || self.endpoints.len() == 1
    }

    /// Fails if two endpoints disagree: the one that has given the `first` answer, and those that
    /// answer within `limit`. The rest will refuse the calls of another cluster's client themselves.
    pub(crate) async fn compare(
        &self,
        first: (&Arc<Endpoint>, Status),
        limit: Duration,
    ) -> Result<(), Error> {
        let compare = async || {
            let others = self.endpoints.iter().filter(|other| !Arc::ptr_eq(other, first.0));
            let asked = others.map(|other| async move {
                // In a task, so that it goes on to find out whether a silent endpoint is bad.
                let endpoint = Arc::clone(other);
                let probe = tokio::spawn(async move { endpoint.probe().await });
                Some((other, timeout(limit, probe).await.ok()?.ok()??))
            });
            let others = join_all(asked).await.into_iter().flatten();
            // A member that has not joined takes no calls, and belongs to no cluster yet.
            let views: Vec<_> =
                [first].into_iter().chain(others).filter(|(_, it)| it.has_joined()).collect();
            for (index, (one, view)) in views.iter().enumerate() {
                let differs = |(_, other): &&(_, Status)| !view.is_of_same_cluster(other);
                if let Some((other, _)) = views[index + 1..].iter().find(differs) {
                    let (one, other) = (&one.address, &other.address);
                    let cause = format!("{one} and {other} belong to different clusters");
                    return Err(Error::DifferentCluster(cause));
                }
            }
            Ok(())
        };
        self.compared.get_or_try_init(compare).await.copied()
    }
}
