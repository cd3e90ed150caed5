//! The commands that wait to be applied, by chain and in the order of their arrival.
//!
//! A client's command goes to the chain's *home*, which proposes all that it has in one version.
//! The origin learns the result from the receipt in that version. If none comes in time, it asks
//! the other members to pass the command on, and also proposes it itself.

mod proposing;
mod routing;

use std::collections::BTreeMap;

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use xxhash_rust::xxh3::xxh3_128;

pub(crate) use self::routing::Route;
use super::{ChainMap, Forwarder, Shown, chain_map};
use crate::{
    Config, Fault, MemberId, Membership, PerMember, Planted, RequestId,
    chain::{
        Chain, ChainConfig, ChainRejection, ChainReply, Command, CommandId, Forward, Submission,
        answer_of_write,
    },
};

/// How often the commands are searched for those that are overdue.
const REVIEW_EVERY_TICKS: u64 = 4;

/// The member that a command came from, and the origin's number for it.
type Ticket = (MemberId, u64);

#[derive(Debug)]
struct Entry {
    submission: Submission,
    /// When its origin got it, by this member's clock. That may be before this member started.
    arrived_us: i64,
    /// When a client's command is sent again, or a peer's is dropped.
    due_at: u64,
    /// Whether a peer's command went on to another home. It is kept, because the peer may only be
    /// the first to suspect that home.
    is_passed_on: bool,
    client: Option<Client>,
}

#[derive(Debug)]
struct Client {
    id: RequestId,
    /// The home that it was last meant for.
    sent_to: Option<MemberId>,
    timeout_count: u32,
}

type Queue = IndexMap<Ticket, Entry, FixedState>;

#[derive(Debug)]
pub(crate) struct Commands {
    membership: Membership,
    planted: Planted,
    seed: u64,
    timeout_ticks: u64,
    retry_window_us: u64,
    /// The limit for clients. Each peer may add as much again.
    max_bytes: usize,
    queues: ChainMap<Queue>,
    clients: BTreeMap<RequestId, (Chain, u64)>,
    /// Starts at random, like the ids that are made from it.
    last_ticket: u64,
    incarnations: PerMember<Option<u64>>,
    count: usize,
    client_bytes: usize,
    peer_bytes: usize,
}

fn size_bytes(chain: &Chain, submission: &Submission) -> usize {
    chain.name().len() + submission.size_bytes()
}

impl Commands {
    pub fn new(config: &Config, chains: &ChainConfig) -> Self {
        Self {
            membership: config.membership(),
            planted: config.planted(),
            seed: config.seed,
            timeout_ticks: (config.patience_ticks / 4).max(REVIEW_EVERY_TICKS),
            retry_window_us: chains.retry_window_us,
            max_bytes: config.capacity.open_bytes,
            queues: chain_map(config.seed),
            clients: BTreeMap::new(),
            last_ticket: xxhash_rust::xxh3::xxh3_64(&config.seed.to_be_bytes()),
            incarnations: config.membership().per_member(|_| None),
            count: 0,
            client_bytes: 0,
            peer_bytes: 0,
        }
    }

    /// Queues a client's command. No version up to `base` can have applied this attempt.
    pub fn submit(
        &mut self,
        id: RequestId,
        (chain, base): (&Chain, u64),
        Command { operation, request_id, fencing_token }: Command,
        time_us: u64,
    ) -> Result<(), ChainRejection> {
        // Renewals must get through whatever else waits, and the limit on waiters bounds them.
        if !operation.is_of_holder() && self.client_bytes + operation.size_bytes() > self.max_bytes
        {
            return Err(ChainRejection::TooManyQueuedBytes(self.max_bytes));
        }
        self.last_ticket = self.last_ticket.wrapping_add(1);
        let has_id = !request_id.is_empty() && operation.needs_receipt();
        let digest = xxh3_128(&request_id);
        let submission = Submission {
            id_high: if has_id { (digest >> 64) as u64 } else { self.seed },
            id_low: if has_id { digest as u64 } else { self.last_ticket },
            checksum: if has_id { operation.checksum() } else { 0 },
            fencing_token,
            base,
            earliest_clock_us: has_id.then_some(0),
            operation: Some(operation),
        };
        let client = Some(Client { id, sent_to: None, timeout_count: 0 });
        let entry = Entry {
            submission,
            arrived_us: time_us as i64,
            due_at: u64::MAX,
            is_passed_on: false,
            client,
        };
        self.insert(chain, (self.membership.id(), self.last_ticket), entry);
        self.clients.insert(id, (chain.clone(), self.last_ticket));
        Ok(())
    }

    fn insert(&mut self, chain: &Chain, ticket: Ticket, entry: Entry) {
        self.account(chain, &entry, 1);
        let hasher = FixedState::with_seed(self.seed);
        let queue = self.queues.entry(chain.clone()).or_insert_with(|| Queue::with_hasher(hasher));
        assert!(queue.insert(ticket, entry).is_none(), "a command is queued once");
    }

    fn account(&mut self, chain: &Chain, entry: &Entry, sign: isize) {
        let total =
            if entry.client.is_some() { &mut self.client_bytes } else { &mut self.peer_bytes };
        let change = sign * size_bytes(chain, &entry.submission) as isize;
        *total = total.checked_add_signed(change).expect("what leaves was counted");
        self.count = self.count.checked_add_signed(sign).expect("what leaves was counted");
    }

    /// Takes out the commands of `chain` that have `ended`.
    fn remove_where(
        &mut self,
        chain: &Chain,
        mut ended: impl FnMut(&mut Entry) -> bool,
    ) -> Vec<Entry> {
        let Some(queue) = self.queues.get_mut(chain) else { return Vec::new() };
        let removed = queue.extract_if(.., |_, entry| ended(entry));
        let removed: Vec<Entry> = removed.map(|(_, entry)| entry).collect();
        removed.iter().for_each(|entry| self.forget(chain, entry));
        removed
    }

    fn remove(&mut self, chain: &Chain, ticket: Ticket) -> Option<Entry> {
        let entry = self.queues.get_mut(chain)?.swap_remove(&ticket)?;
        self.forget(chain, &entry);
        Some(entry)
    }

    fn forget(&mut self, chain: &Chain, entry: &Entry) {
        self.account(chain, entry, -1);
        if let Some(client) = &entry.client {
            self.clients.remove(&client.id);
        }
        if self.queues.get(chain).is_some_and(Queue::is_empty) {
            self.queues.swap_remove(chain);
        }
    }

    /// Forgets a client's command, which may still be applied. A waiter gives up its place.
    pub fn cancel(&mut self, id: RequestId, forwarder: &mut Forwarder) {
        let Some((chain, ticket)) = self.clients.get(&id).cloned() else { return };
        let entry = self.remove(&chain, (self.membership.id(), ticket)).expect("the maps agree");
        if entry.submission.waits() {
            let withdrawal = Forward { chain: chain.encode().into(), ticket, ..Forward::default() };
            self.membership.peers().for_each(|peer| forwarder.push(peer, withdrawal.clone()));
        }
    }

    /// Drops the waiters of a peer that has restarted, since their calls have ended.
    pub fn heard(&mut self, peer: MemberId, incarnation: u64) {
        if self.incarnations[peer].replace(incarnation) != Some(incarnation) {
            for (chain, ticket) in self.waiters_of(peer) {
                self.remove(&chain, ticket);
            }
        }
    }

    fn waiters_of(&self, peer: MemberId) -> Vec<(Chain, Ticket)> {
        let all =
            self.queues.iter().flat_map(|(chain, queue)| queue.iter().map(move |it| (chain, it)));
        let waiters =
            all.filter(|(_, (ticket, entry))| ticket.0 == peer && entry.submission.waits());
        waiters.map(|(chain, (ticket, _))| (chain.clone(), *ticket)).collect()
    }

    /// Ends the commands whose receipts are in `shown`. Returns the replies to clients.
    pub fn settle(&mut self, chain: &Chain, shown: &Shown) -> Vec<ChainReply> {
        let version = shown.version();
        let receipts: BTreeMap<_, _> = version.receipts.iter().map(|it| (it.id(), it)).collect();
        let skips = self.planted.has(Fault::TakesSkippedVersionsForLost);
        let ended = self.remove_where(chain, |Entry { submission, .. }| {
            let has_ended = receipts.contains_key(&submission.id());
            // A version that has taken over all receipts speaks for those before it too.
            let speaks_for_all = version.receipts_from == shown.number()
                && version.dropped_through <= submission.base;
            let is_next = submission.base + 1 == shown.number();
            if !has_ended && !submission.renews() && (is_next || speaks_for_all || skips) {
                submission.base = submission.base.max(shown.number());
            }
            has_ended
        });
        let reply = |Entry { submission, client, .. }| {
            let result = answer_of_write(&submission, receipts[&submission.id()], version);
            Some(ChainReply { id: client?.id, result })
        };
        ended.into_iter().filter_map(reply).collect()
    }

    /// Drops the peers' commands that are no longer wanted. Returns the chains in which a client's
    /// command is overdue.
    pub fn tick(&mut self, now: u64) -> Vec<Chain> {
        if !now.is_multiple_of(REVIEW_EVERY_TICKS) {
            return Vec::new();
        }
        let due = self.queues.iter().filter(|(_, queue)| queue.values().any(|it| it.due_at <= now));
        let due: Vec<Chain> = due.map(|(chain, _)| chain.clone()).collect();
        for chain in &due {
            self.remove_where(chain, |entry| entry.client.is_none() && entry.due_at <= now);
        }
        due
    }

    /// Ends all commands of `chain`. Returns the clients' requests.
    pub fn take_all_of(&mut self, chain: &Chain) -> Vec<RequestId> {
        let removed = self.remove_where(chain, |_| true).into_iter();
        removed.filter_map(|entry| Some(entry.client?.id)).collect()
    }

    pub fn id_of(&self, id: RequestId) -> Option<CommandId> {
        let (chain, ticket) = self.clients.get(&id)?;
        Some(self.queues[chain][&(self.membership.id(), *ticket)].submission.id())
    }

    pub fn has_any(&self, chain: &Chain) -> bool {
        self.queues.contains_key(chain)
    }

    pub fn chains(&self) -> impl Iterator<Item = &Chain> {
        self.queues.keys()
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }
}
