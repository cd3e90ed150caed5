//! A cluster in memory that a script drives, one action at a time.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use super::{cluster::Cluster, violation::Checked};
use crate::{
    Batch, Config, ExtendedFrame, Member, MemberId, MemberSet, MemoryStore, Outcome, Rejection,
    Request, Write,
    algorithm::Algorithm,
    chain::{Answer, ChainRejection, ChainRequest},
};

/// The sidecar's usual tick.
const TICK_US: u64 = 10_000;

/// Real members on a network that is instant, and that fails only where it is told to.
///
/// It is for scenario tests and fuzzing, and names members by their plain numbers. The simulator's
/// checks follow every action.
///
/// # Panics
///
/// Any method panics if a check fails, or if it needs a member that is down.
pub struct ScriptedCluster {
    cluster: Cluster<'static>,
    algorithm: &'static dyn Algorithm,
    transcript: Rc<RefCell<Vec<String>>>,
    /// The links, as (from, to), that lose every frame.
    pub cuts: Vec<(u32, u32)>,
    paused: MemberSet,
    slow_disks: MemberSet,
    writes: BTreeMap<MemberId, Write>,
    replies: BTreeMap<u64, Result<Outcome, Rejection>>,
    chain_replies: BTreeMap<u64, Result<Answer, ChainRejection>>,
    /// The clocks stand still until the first request about a chain.
    now_us: Option<u64>,
    frame_bytes: usize,
}

#[track_caller]
fn passed<T>(checked: Checked<T>) -> T {
    checked.unwrap_or_else(|violation| panic!("{violation}"))
}

impl ScriptedCluster {
    /// Starts members with empty directories, each with `config` but for its id and its seed.
    pub fn first_start(config: Config, algorithm: &'static dyn Algorithm) -> Self {
        let (transcript, random) = (Rc::<RefCell<Vec<_>>>::default(), super::random(config.seed));
        let lines = Rc::clone(&transcript);
        let trace = Box::new(move |_, line: std::fmt::Arguments<'_>| {
            lines.borrow_mut().push(line.to_string());
        });
        let mut scripted = Self {
            cluster: Cluster::new(config, random, Some(trace)),
            algorithm,
            transcript,
            cuts: Vec::new(),
            paused: MemberSet::EMPTY,
            slow_disks: MemberSet::EMPTY,
            writes: BTreeMap::new(),
            replies: BTreeMap::new(),
            chain_replies: BTreeMap::new(),
            now_us: None,
            frame_bytes: 0,
        };
        scripted.cluster.encodes = true;
        scripted.ids().for_each(|id| scripted.restart(id));
        scripted
    }

    /// Turns the checks off, for a script that breaks the protocol's assumptions.
    pub fn stop_checking(&mut self) {
        (self.cluster.is_audited, self.cluster.encodes) = (false, false);
    }

    /// The members' numbers.
    pub fn ids(&self) -> impl Iterator<Item = u32> + Clone + use<> {
        self.cluster.ids().map(|id| id.0)
    }

    /// A member that is up.
    pub fn member(&mut self, id: u32) -> &mut Member {
        self.cluster.member_mut(MemberId(id)).expect("the member is up")
    }

    /// The members that are up and not paused.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.running().filter_map(|id| self.cluster.member(MemberId(id)))
    }

    fn running(&self) -> impl Iterator<Item = u32> + Clone + use<> {
        let up = self.cluster.ids().filter(|id| self.cluster.member(*id).is_some());
        up.collect::<MemberSet>().without(self.paused).iter().map(|id| id.0)
    }

    /// A member's directory.
    pub fn store(&self, id: u32) -> &MemoryStore {
        self.cluster.disk(MemberId(id))
    }

    /// A member's directory, to sweep or to damage.
    pub fn store_mut(&mut self, id: u32) -> &mut MemoryStore {
        &mut self.cluster.nodes[MemberId(id)].disk
    }

    /// Makes new connections between a member and all that are up.
    pub fn connect(&mut self, id: u32) {
        for peer in self.cluster.ids().filter(|peer| peer.0 != id) {
            self.cluster.connect(MemberId(id), peer);
            self.cluster.connect(peer, MemberId(id));
        }
    }

    /// Crashes a member. Its peers see its connections break.
    pub fn kill(&mut self, id: u32) {
        let id = MemberId(id);
        self.cluster.crash(id);
        self.writes.remove(&id);
        self.paused.remove(id);
        self.running().for_each(|peer| self.member(peer).handle_disconnected(id));
    }

    /// Freezes a member until it is restarted. Nobody is told.
    pub fn pause(&mut self, id: u32) {
        self.cluster.note(format_args!("member {id} freezes"));
        self.paused.insert(MemberId(id));
    }

    /// Starts a member on its directory, after a crash if it is up.
    pub fn restart(&mut self, id: u32) {
        self.restart_with(id, Member::new);
    }

    /// Like [`restart`](Self::restart), with another way to load the member.
    pub fn restart_with<E: std::fmt::Display>(
        &mut self,
        id: u32,
        load: impl FnOnce(Config, crate::Recovered) -> Result<Member, E>,
    ) {
        self.kill(id);
        passed(self.cluster.start_with(MemberId(id), load));
        self.connect(id);
    }

    /// Kills a member and empties its directory.
    pub fn wipe(&mut self, id: u32) {
        self.kill(id);
        let empty = self.cluster.empty_disk();
        self.cluster.replace_disk(MemberId(id), empty, false);
    }

    /// Restarts a member on a directory that is not its newest.
    pub fn restore(&mut self, id: u32, copy: MemoryStore) {
        self.kill(id);
        self.cluster.replace_disk(MemberId(id), copy, true);
        self.restart(id);
    }

    /// Says whether a member's writes stay in flight until [`finish_write`](Self::finish_write).
    pub fn hold_writes(&mut self, id: u32, holds: bool) {
        match holds {
            true => self.slow_disks.insert(MemberId(id)),
            false => self.slow_disks.remove(MemberId(id)),
        }
    }

    /// Whether a member has a write in flight.
    pub fn is_writing(&self, id: u32) -> bool {
        self.writes.contains_key(&MemberId(id))
    }

    /// Syncs a member's write, if it has one in flight.
    pub fn finish_write(&mut self, id: u32) {
        if let Some(write) = self.writes.remove(&MemberId(id)) {
            let synced = passed(self.cluster.store(MemberId(id), write));
            self.member(id).handle_synced(synced);
        }
    }

    /// Makes a client's request, and returns its number.
    pub fn request(&mut self, id: u32, request: Request) -> u64 {
        self.cluster.request(MemberId(id), request).expect("the member is up").call
    }

    /// Gives a request up.
    pub fn cancel(&mut self, call: u64) {
        self.cluster.cancel(crate::RequestId { call, index: 0 });
    }

    /// The reply to a request, once it has come.
    pub fn reply(&self, call: u64) -> Option<Result<Outcome, Rejection>> {
        self.replies.get(&call).cloned()
    }

    /// Makes a client's request about a key, a lock or a log, and returns its number. From the first
    /// one on, each tick takes 10 ms.
    pub fn request_of_chain(&mut self, id: u32, request: ChainRequest) -> u64 {
        self.now_us.get_or_insert(0);
        self.cluster.request_of_chain(MemberId(id), request).expect("the member is up").call
    }

    /// The reply to such a request, once it has come.
    pub fn chain_reply(&self, call: u64) -> Option<Result<Answer, ChainRejection>> {
        self.chain_replies.get(&call).cloned()
    }

    /// Sets how many microseconds each member's clock counts in a true millisecond.
    #[cfg(test)]
    pub(crate) fn set_clock_rates(&mut self, rate: impl Fn(u32) -> u64) {
        let rates = self.cluster.config.membership().per_member(|id| rate(id.0));
        self.cluster.set_clocks(super::clocks::Clocks::new(rates));
    }

    /// Moves all clocks on without a tick, as a pause of every member would.
    pub fn pass_time(&mut self, duration_us: u64) {
        if let Some(now_us) = &mut self.now_us {
            *now_us += duration_us;
            self.cluster.set_time(*now_us);
        }
    }

    /// Lets one member step and write until it has nothing left to do.
    pub fn work(&mut self, id: u32) {
        self.work_unless(id, &|_, _| false);
    }

    fn work_unless(&mut self, number: u32, crashes: &dyn Fn(u32, &Batch) -> bool) {
        let id = MemberId(number);
        loop {
            while let Some(inputs) = passed(self.cluster.poll_steps(id)) {
                let results = inputs.iter().map(|input| self.algorithm.step(input)).collect();
                passed(self.cluster.handle_steps(id, inputs, results));
            }
            if self.cluster.advance_chains(id) {
                continue;
            }
            self.writes.extend(passed(self.cluster.poll_write(id)).map(|write| (id, write)));
            match self.writes.get(&id).filter(|_| !self.slow_disks.contains(id)) {
                Some(write) if crashes(number, write.batch()) => {
                    self.send(number);
                    return self.kill(number);
                }
                Some(_) => self.finish_write(number),
                None => break,
            }
        }
        let replies = passed(self.cluster.drain_chain_replies(id));
        self.chain_replies.extend(replies.into_iter().map(|reply| (reply.id.call, reply.result)));
        let replies = passed(self.cluster.drain(id));
        self.replies.extend(replies.into_iter().map(|reply| (reply.id.call, reply.result)));
    }

    /// Takes the next frame of a link off the network.
    pub fn frame(&mut self, from: u32, to: u32) -> Option<ExtendedFrame> {
        let extended = passed(self.cluster.poll_frame(MemberId(from), MemberId(to)))?;
        self.frame_bytes += extended.frame.encode().len();
        Some(extended)
    }

    /// Gives a member a frame.
    pub fn deliver(&mut self, from: u32, to: u32, frame: ExtendedFrame) {
        self.cluster.deliver(MemberId(from), MemberId(to), frame);
    }

    /// Returns whether the member had anything to send.
    fn send(&mut self, from: u32) -> bool {
        let mut has_sent = false;
        for to in self.running() {
            while let Some(frame) = self.frame(from, to) {
                has_sent = true;
                if !self.cuts.contains(&(from, to)) {
                    self.deliver(from, to, frame);
                }
            }
        }
        has_sent
    }

    /// Runs all members, without ticks, until no frame is left.
    pub fn settle(&mut self) {
        self.settle_unless(&|_, _| false);
    }

    fn settle_unless(&mut self, crashes: &dyn Fn(u32, &Batch) -> bool) {
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for id in self.running() {
                self.work_unless(id, crashes);
                is_busy |= self.send(id);
            }
        }
    }

    /// Ticks all members so many times, and lets them settle after each tick.
    pub fn run(&mut self, ticks: u32) {
        self.run_unless(ticks, |_, _| false);
    }

    /// Like [`run`](Self::run), but a member crashes during a write for which `crashes` holds.
    pub fn run_unless(&mut self, ticks: u32, crashes: impl Fn(u32, &Batch) -> bool) {
        for _ in 0..ticks {
            self.cluster.note(format_args!("tick"));
            self.pass_time(TICK_US);
            self.running().for_each(|id| self.member(id).handle_tick());
            self.settle_unless(&crashes);
        }
    }

    /// All that has happened since the last [`forget`](Self::forget), a line for each event.
    pub fn transcript(&self) -> Vec<String> {
        self.transcript.borrow().clone()
    }

    /// The bytes of all frames since then.
    pub fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    /// Empties the transcript and the count of bytes.
    pub fn forget(&mut self) {
        self.transcript.borrow_mut().clear();
        self.frame_bytes = 0;
    }
}
