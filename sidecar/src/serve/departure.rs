//! Finds a moment at which the others can decide without this member.
//!
//! A member first announces that it is leaving, and only then asks its peers. So of two that try at
//! once, at least one sees the other's announcement. If too few stay, it takes its own back, and
//! tries again after a random pause.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use yolmt_core::MemberId;
use yolmt_proto::v1::{GetStatusResponse, MemberState, MemberStatus};

use crate::{
    engine::Engine,
    peer::{Availability, Intent, Peers},
};

const PAUSE_MS: std::ops::Range<u64> = 50..250;

/// For this long the majority must be gone already, so that a hiccup does not pass for an outage.
const OUTAGE_AFTER: Duration = Duration::from_secs(3);

/// What stopping now would do.
#[derive(Debug, PartialEq, Eq)]
enum Outlook {
    /// Enough members stay, or waiting could not change that.
    Harmless,
    /// Every member has been asked to stop.
    ClusterStops,
    /// Too few members vote even with this one.
    Outage,
    /// Only these members would stay.
    CostsMajority(Vec<u32>),
}

/// A member that has been asked to stop.
pub struct Departure {
    engine: Engine,
    peers: Arc<Peers>,
    /// Whether it stops whoever stays.
    is_final: bool,
}

impl Departure {
    pub fn new(engine: Engine, is_final: bool) -> Self {
        Self { peers: engine.clone().into(), engine, is_final }
    }

    /// Resolves when the member may stop, or at `deadline`. From then on no peer counts on it.
    pub async fn await_turn(&mut self, deadline: Instant) {
        let (mut outage_since, mut log_length, mut logged) = (None, None, None);
        loop {
            *self.peers.intent.lock() = Intent::Leaving;
            let Some(quorum) = self.peers.quorum().filter(|_| !self.is_final) else { return };
            let ask = async |peer: MemberId| (peer, self.peers.ask(peer).await);
            let answers = join_all(self.peers.ids().map(ask)).await;
            let Ok(status) = self.engine.status().await else { return };
            let log_length = *log_length.get_or_insert(status.log_length);
            match outlook(&status, &answers, quorum, log_length) {
                Outlook::Harmless => return,
                Outlook::ClusterStops => {
                    tracing::info!("not waiting to stop: every member has been asked to");
                    break;
                }
                Outlook::Outage => {
                    if outage_since.get_or_insert_with(Instant::now).elapsed() > OUTAGE_AFTER {
                        tracing::warn!("not waiting to stop: there is no majority to keep");
                        break;
                    }
                }
                Outlook::CostsMajority(staying) => {
                    outage_since = None;
                    if logged.as_ref().is_none_or(|most: &usize| staying.len() > *most) {
                        logged = Some(staying.len());
                        tracing::info!(
                            "waiting to stop: {quorum} members must stay that are ready and hear \
                             each other, and the ready ones are {staying:?}"
                        );
                    }
                }
            }
            if Instant::now() >= deadline {
                tracing::warn!("--shutdown-wait is over; stopping may cost the majority");
                break;
            }
            *self.peers.intent.lock() = Intent::Waiting;
            sleep(Duration::from_millis(fastrand::u64(PAUSE_MS))).await;
        }
        self.is_final = true;
    }
}

/// A peer that cannot say whether it has caught up must have copied `log_length` entries.
fn outlook(
    status: &GetStatusResponse,
    answers: &[(MemberId, Availability)],
    quorum: usize,
    log_length: u64,
) -> Outlook {
    let member = |id: MemberId| &status.members[id.index()];
    let votes = |member: &MemberStatus| {
        matches!(member.state(), MemberState::Voting | MemberState::Starting)
    };
    if quorum == status.members.len() || !votes(member(MemberId(status.member_id))) {
        return Outlook::Harmless;
    }
    if answers.iter().all(|(_, answer)| matches!(answer, Availability::Known(it) if it.stopping)) {
        return Outlook::ClusterStops;
    }
    let stays = |&(peer, answer): &(MemberId, Availability)| {
        let is_ready = match answer {
            Availability::Known(it) => it.ready && !it.leaving,
            Availability::Outdated => member(peer).lag + log_length <= status.log_length,
            Availability::NoAnswer => false,
        };
        (is_ready && member(peer).state() == MemberState::Voting).then(|| member(peer))
    };
    let staying: Vec<_> = answers.iter().filter_map(stays).collect();
    if has_clique(&staying, quorum) {
        Outlook::Harmless
    } else if status.members.iter().filter(|member| votes(member)).count() < quorum {
        Outlook::Outage
    } else {
        Outlook::CostsMajority(staying.iter().map(|member| member.id).collect())
    }
}

/// Whether there are `size` members of which none suspects another.
fn has_clique(members: &[&MemberStatus], size: usize) -> bool {
    let Some((first, rest)) = members.split_first().filter(|_| size > 0) else { return size == 0 };
    let is_linked = |other: &&MemberStatus| {
        !first.suspects.contains(&other.id) && !other.suspects.contains(&first.id)
    };
    let linked: Vec<_> = rest.iter().copied().filter(is_linked).collect();
    has_clique(&linked, size - 1) || has_clique(rest, size)
}

#[cfg(test)]
mod tests {
    use yolmt_proto::peer::GetAvailabilityResponse;

    use super::{Availability::*, Outlook::*, *};

    const fn known(ready: bool, stopping: bool, leaving: bool) -> Availability {
        Known(GetAvailabilityResponse { ready, stopping, leaving })
    }

    const READY: Availability = known(true, false, false);
    const BEHIND: Availability = known(false, false, false);
    const WAITING: Availability = known(true, true, false);
    const LEAVING: Availability = known(true, true, true);

    /// The outlook of member 1, whose log held 10 entries when it was asked to stop and has 15 now.
    fn of(quorum: usize, peers: &[Availability], change: fn(&mut [MemberStatus])) -> Outlook {
        let voting = |id| MemberStatus { id, state: MemberState::Voting.into(), ..<_>::default() };
        let members = (1..=peers.len() as u32 + 1).map(voting).collect();
        let mut status =
            GetStatusResponse { member_id: 1, log_length: 15, members, ..<_>::default() };
        change(&mut status.members);
        let answers: Vec<_> = (2..).map(MemberId).zip(peers.iter().copied()).collect();
        outlook(&status, &answers, quorum, 10)
    }

    #[test]
    fn only_ready_peers_that_are_not_leaving_count() {
        assert_eq!(of(2, &[READY, WAITING], |_| ()), Harmless);
        for other in [BEHIND, LEAVING, NoAnswer] {
            assert_eq!(of(2, &[READY, other], |_| ()), CostsMajority(vec![2]));
        }
        assert_eq!(of(2, &[LEAVING, WAITING], |_| ()), ClusterStops);
    }

    #[test]
    fn the_algorithm_says_how_many_must_stay() {
        let peers = [READY, READY, READY, LEAVING];
        assert_eq!(of(3, &peers, |_| ()), Harmless);
        assert_eq!(of(4, &peers, |_| ()), CostsMajority(vec![2, 3, 4]));
        assert_eq!(of(5, &peers, |_| ()), Harmless, "no wait would help");
    }

    #[test]
    fn those_that_stay_must_hear_each_other() {
        assert_eq!(of(2, &[READY; 2], |all| all[2].suspects = vec![2]), CostsMajority(vec![2, 3]));
        assert_eq!(of(3, &[READY; 4], |all| all[1].suspects = vec![3, 4]), Harmless);
        let two_cuts = |all: &mut [MemberStatus]| {
            (all[1].suspects, all[3].suspects) = (vec![3], vec![5]);
        };
        assert_eq!(of(3, &[READY; 4], two_cuts), CostsMajority(vec![2, 3, 4, 5]));
    }

    #[test]
    fn a_peer_of_the_first_release_counts_once_it_votes_and_has_copied_the_log() {
        let peers = [READY, Outdated];
        assert_eq!(of(2, &peers, |all| all[2].lag = 5), Harmless);
        assert_eq!(of(2, &peers, |all| all[2].lag = 6), CostsMajority(vec![2]));
        assert_eq!(
            of(2, &peers, |all| all[2].set_state(MemberState::Joining)),
            CostsMajority(vec![2])
        );
    }

    #[test]
    fn a_member_that_joins_is_not_needed() {
        let peers = [READY, NoAnswer];
        assert_eq!(of(2, &peers, |all| all[0].set_state(MemberState::Joining)), Harmless);
    }
}
