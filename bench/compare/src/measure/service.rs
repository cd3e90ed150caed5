//! Picks the calls of a trial of keys, locks or logs for the system under test.

use std::rc::Rc;

use anyhow::{Result, bail};

use super::{Figures, Scale, keys, locks};
use crate::{
    cluster::Cluster,
    plan::ServiceWork,
    services::{EtcdServices, Members, Services, YolmtServices},
};

pub async fn measure(cluster: &mut Cluster, work: ServiceWork, scale: Scale) -> Result<Figures> {
    let members = Members::new(&cluster.connections);
    let figures = if cluster.system.is_etcd() {
        on_either_system(cluster, Rc::new(EtcdServices(members)), work, scale).await
    } else {
        let services = Rc::new(YolmtServices(members));
        match work {
            ServiceWork::Append => keys::append(cluster, services, scale.duration).await,
            ServiceWork::KeepLocks => locks::keep(cluster, services, scale.lock_duration).await,
            _ => on_either_system(cluster, services, work, scale).await,
        }
    };
    // A member that died explains a failed run, and spoils one that retried its way round it.
    cluster.check_running()?;
    figures
}

async fn on_either_system(
    cluster: &Cluster,
    services: Rc<impl Services>,
    work: ServiceWork,
    scale: Scale,
) -> Result<Figures> {
    let duration = scale.duration;
    match work {
        ServiceWork::Put => keys::put(cluster, services, 1000, duration).await,
        // etcd has no logs, and its puts to one key are ordered as appends are.
        ServiceWork::PutOne | ServiceWork::Append => {
            keys::put(cluster, services, 1, duration).await
        }
        ServiceWork::Get => keys::get(cluster, services, 1000, duration).await,
        ServiceWork::HandOver => locks::hand_over(cluster, services, duration).await,
        ServiceWork::KeyGrowth => keys::growth(cluster, services, scale.keys).await,
        ServiceWork::KeepLocks => bail!("etcd does not write renewals to disk"),
    }
}
