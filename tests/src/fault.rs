//! Faults that a cluster must serve through, each on members chosen at random.

use crate::{Cluster, Network};

/// Something that goes wrong for a while.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    /// SIGKILL of the largest minority.
    Kill,
    /// SIGSTOP of the largest minority.
    Pause,
    /// The largest minority is cut off from the other members, but not from clients.
    Partition,
    /// Two members cannot reach each other, and all other links work.
    CutLink,
    /// One member loses its directory.
    Wipe,
    /// SIGKILL of all members. Only a majority comes back at first.
    Outage,
}

impl Fault {
    /// Every kind, in a random order.
    pub fn shuffled() -> [Fault; 6] {
        use Fault::*;
        let mut all = [Kill, Pause, Partition, CutLink, Wipe, Outage];
        fastrand::shuffle(&mut all);
        all
    }

    /// Causes the fault, awaits `meanwhile`, ends the fault, and waits until all members are ready.
    pub async fn during(self, cluster: &Cluster, network: &Network, meanwhile: impl Future) {
        let mut ids: Vec<_> = (1..=cluster.size()).collect();
        fastrand::shuffle(&mut ids);
        let (minority, majority) = ids.split_at(ids.len() / 2);
        println!("{self:?}: the minority is {minority:?}, and the majority {majority:?}");
        match self {
            Fault::Kill => minority.iter().for_each(|&id| cluster.member(id).kill()),
            Fault::Pause => minority.iter().for_each(|&id| cluster.member(id).pause()),
            Fault::Partition => network.partition(minority, majority),
            Fault::CutLink => network.partition(&minority[..1], &majority[..1]),
            Fault::Wipe => cluster.member(minority[0]).wipe(),
            Fault::Outage => {
                cluster.kill_all();
                majority.iter().for_each(|&id| cluster.member(id).start());
            }
        }
        // A member that ended by itself must not pass for one that the fault ended.
        let survivors: Vec<_> = cluster.members().iter().filter(|it| it.is_running()).collect();
        meanwhile.await;
        for member in survivors {
            member.assert_running();
            member.resume();
        }
        network.heal();
        cluster.start_all().await;
    }
}
