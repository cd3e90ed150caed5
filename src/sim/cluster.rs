//! Real members on disks in memory. Every call into one passes the auditor.

use std::fmt;

use super::{
    audit::Auditor,
    clocks::Clocks,
    configuration::{ShownStep, Step},
    summary::Summary,
    violation::{Checked, ensure, violation},
};
use crate::{
    Batch, Config, EntryPayload, ExtendedFrame, Extension, Frame, HardState, Hello, Identity,
    InstanceRecord, LogEntry, Member, MemberId, MemberSet, MemoryStore, Name, PerMember, Recovered,
    Reply, Request, RequestId, StoredLog, Synced, VotingState, Write,
    algorithm::{Algorithm, StepInput, StepResult},
    chain::{ChainConfig, ChainReply, ChainRequest},
    codec,
};

/// Where a run tells what it does.
pub(super) type Tracer<'a> = Option<Box<dyn FnMut(u64, fmt::Arguments<'_>) + 'a>>;

/// One machine.
pub(super) struct Node {
    /// `None` while it is down.
    pub member: Option<Member>,
    pub disk: MemoryStore,
    /// Whether the directory is an older copy, or one that was replaced.
    pub stale: bool,
}

pub(super) struct Cluster<'a> {
    pub nodes: PerMember<Node>,
    pub auditor: Auditor,
    pub random: fastrand::Rng,
    /// What each member's configuration is made from.
    pub config: Config,
    /// Whether frames and records take the way through their bytes.
    pub encodes: bool,
    /// Whether the checks run.
    pub is_audited: bool,
    /// The members whose links are those of the first release, without extensions.
    pub released: MemberSet,
    /// What a member starts its chains with.
    pub chain_config: ChainConfig,
    clocks: Clocks,
    /// The time, for the tracer.
    pub now: u64,
    pub max_round: u64,
    pub write_count: u64,
    tracer: Tracer<'a>,
    /// Puts messages into words, for the tracer.
    pub algorithm: Option<&'a dyn Algorithm>,
    request_count: u64,
}

impl<'a> Cluster<'a> {
    /// Members that are down, with empty directories.
    pub fn new(config: Config, mut random: fastrand::Rng, tracer: Tracer<'a>) -> Self {
        let node = |_| Node { member: None, disk: empty_disk(&config, &mut random), stale: false };
        Self {
            nodes: config.membership().per_member(node),
            auditor: Auditor::new(&config),
            chain_config: ChainConfig::default(),
            clocks: Clocks::new(config.membership().per_member(|_| 1000)),
            random,
            config,
            encodes: false,
            is_audited: true,
            released: MemberSet::EMPTY,
            now: 0,
            max_round: 0,
            write_count: 0,
            tracer,
            algorithm: None,
            request_count: 0,
        }
    }

    pub fn empty_disk(&mut self) -> MemoryStore {
        empty_disk(&self.config, &mut self.random)
    }

    /// Gives the empty directories what the first start's handshake would leave in them.
    pub fn skip_handshake(&mut self) {
        let identities: Vec<_> =
            self.nodes.values().map(|node| node.disk.hard_state().identity).collect();
        for node in self.nodes.values_mut() {
            let mut state = HardState { joined: true, ..node.disk.hard_state().clone() };
            for (record, identity) in state.peers.iter_mut().zip(&identities) {
                record.identity = Some(*identity);
            }
            node.disk.apply(&Batch {
                ledger: state,
                open: Vec::new(),
                closed: Vec::new(),
                log: Vec::new(),
            });
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = MemberId> + Clone + use<> {
        MemberId::all(self.config.member_count)
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.nodes[id].member.as_ref()
    }

    pub fn member_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.nodes[id].member.as_mut()
    }

    pub fn disk(&self, id: MemberId) -> &MemoryStore {
        &self.nodes[id].disk
    }

    pub fn note(&mut self, text: fmt::Arguments<'_>) {
        if let Some(tracer) = &mut self.tracer {
            tracer(self.now, text);
        }
    }

    pub fn start(&mut self, id: MemberId) -> Checked {
        self.start_with(id, Member::new)
    }

    pub fn start_with<E: fmt::Display>(
        &mut self,
        id: MemberId,
        load: impl FnOnce(Config, Recovered) -> Result<Member, E>,
    ) -> Checked {
        self.note(format_args!("member {id} starts"));
        let config = Config { id, seed: self.random.u64(1..), ..self.config.clone() };
        let node = &mut self.nodes[id];
        let mut member = load(config, node.disk.recover())
            .map_err(|error| violation!(Encoding, "member {id} refuses its own disk: {error}"))?;
        member.load_cluster_id(node.disk.cluster_id());
        member.start_chains(self.chain_config, &node.disk);
        node.member = Some(member);
        self.clocks.restart(id);
        Ok(())
    }

    pub fn set_clocks(&mut self, clocks: Clocks) {
        // Members allow for one thousandth by themselves.
        self.auditor.chains.clock_error = clocks.max_error().saturating_sub(1);
        self.clocks = clocks;
    }

    /// Sets the true time. Without this, the members' clocks stand still.
    pub fn set_time(&mut self, now_us: u64) {
        self.auditor.chains.now_us = now_us;
        self.clocks.set(now_us);
        for id in self.ids() {
            let time_us = self.clocks.read(id);
            self.member_mut(id).into_iter().for_each(|member| member.set_time(time_us));
        }
    }

    fn is_extended(&self, from: MemberId, to: MemberId) -> bool {
        !self.released.contains(from) && !self.released.contains(to)
    }

    /// Has `from` find `to` at its address, if both are up.
    pub fn connect(&mut self, from: MemberId, to: MemberId) {
        let Some(peer) = self.member(to) else { return };
        let incarnation = self.is_extended(from, to).then(|| peer.incarnation());
        let hello =
            Hello::new(peer.identity(), peer.voting_state() != VotingState::Joining, incarnation);
        if let Some(member) = self.member_mut(from) {
            member.handle_hello(to, hello);
        }
    }

    pub fn crash(&mut self, id: MemberId) {
        if self.nodes[id].member.take().is_some() {
            self.note(format_args!("member {id} crashes"));
            self.auditor.crashed(id);
        }
    }

    /// Gives a member that is down another directory.
    pub fn replace_disk(&mut self, id: MemberId, disk: MemoryStore, stale: bool) {
        let what = if stale { "an old copy of its" } else { "an empty" };
        self.note(format_args!("member {id} gets {what} directory"));
        self.nodes[id] = Node { member: None, disk, stale };
        self.auditor.lost_disk(id);
    }

    pub fn request(&mut self, id: MemberId, request: Request) -> Option<RequestId> {
        let Node { member: Some(member), disk, .. } = &mut self.nodes[id] else {
            return None;
        };
        self.request_count += 1;
        let call = self.request_count;
        member.handle_request(RequestId { call, index: 0 }, request.clone(), disk);
        self.note(format_args!("member {id} gets request {call}: {}", Summary(&request)));
        self.auditor.requested(id, RequestId { call, index: 0 }, request);
        Some(RequestId { call, index: 0 })
    }

    pub fn request_of_chain(&mut self, id: MemberId, request: ChainRequest) -> Option<RequestId> {
        let Node { member: Some(member), disk, .. } = &mut self.nodes[id] else {
            return None;
        };
        self.request_count += 1;
        let call = RequestId { call: self.request_count, index: 0 };
        member.handle_chain_request(call, request.clone(), disk);
        let command = member.command_id(call);
        self.note(format_args!("member {id} gets request {}: {request:?}", call.call));
        let was_retired = self.auditor.is_confirmed_retired(request.chain().name());
        self.auditor.chains.requested((id, call), request, command, was_retired);
        Some(call)
    }

    /// Returns whether the member had chains that were due.
    pub fn advance_chains(&mut self, id: MemberId) -> bool {
        let Node { member, disk, .. } = &mut self.nodes[id];
        let member = member.as_mut().filter(|member| member.has_due_chains());
        member.map(|member| member.advance_chains(disk)).is_some()
    }

    pub fn drain_chain_replies(&mut self, id: MemberId) -> Checked<Vec<ChainReply>> {
        let mut replies = Vec::new();
        while let Some(reply) = self.member_mut(id).and_then(Member::poll_chain_reply) {
            self.note(format_args!("request {} ends: {:?}", reply.id.call, reply.result));
            if self.is_audited {
                self.auditor.replied_of_chain(id, &reply)?;
            }
            replies.push(reply);
        }
        Ok(replies)
    }

    pub fn cancel(&mut self, request: RequestId) {
        if let Some(pending) = self.auditor.chains.pending.remove(&request) {
            self.note(format_args!("request {} is cancelled", request.call));
            let member = self.member_mut(pending.member);
            return member.into_iter().for_each(|member| member.cancel_chain_request(request));
        }
        let Some(pending) = self.auditor.pending.remove(&request) else { return };
        self.note(format_args!("request {} is cancelled", request.call));
        if let Some(member) = self.member_mut(pending.member) {
            member.cancel(request, pending.request.name());
        }
    }

    pub fn poll_steps(&mut self, id: MemberId) -> Checked<Option<Vec<StepInput>>> {
        let node = &mut self.nodes[id];
        let inputs = node.member.as_mut().and_then(Member::poll_steps);
        ensure!(
            inputs.is_none() || !self.is_audited || (node.disk.hard_state().joined && !node.stale),
            LostDisks,
            "member {id} takes a step though it may have forgotten others"
        );
        Ok(inputs)
    }

    pub fn handle_steps(
        &mut self,
        id: MemberId,
        inputs: Vec<StepInput>,
        results: Vec<StepResult>,
    ) -> Checked {
        let Some(member) = self.member_mut(id) else { return Ok(()) };
        // An instance that was closed meanwhile does not take its step.
        let names: Vec<Option<Name>> =
            member.stepping().map(|name| member.round(name).map(|_| name.clone())).collect();
        member.handle_steps(results.clone());
        for ((name, input), result) in names.into_iter().zip(inputs).zip(results) {
            let (Some(name), Ok(output)) = (name, result) else { continue };
            let step = Step { input, output };
            self.max_round = self.max_round.max(step.output.round);
            self.note(format_args!(
                "member {id} in {name:?}: {}",
                ShownStep(&step, self.algorithm)
            ));
            if self.is_audited {
                self.auditor.stepped(id, &name, step)?;
            }
        }
        Ok(())
    }

    pub fn poll_write(&mut self, id: MemberId) -> Checked<Option<Write>> {
        let Some(write) = self.member_mut(id).and_then(Member::poll_write) else { return Ok(None) };
        self.write_count += 1;
        if self.is_audited {
            self.auditor.writing(id, write.batch())?;
        }
        ensure!(
            !self.encodes || survives_encoding(write.batch()),
            Encoding,
            "a write of member {id} does not read back"
        );
        Ok(Some(write))
    }

    /// Puts a write on the disk. The member does not know yet.
    pub fn store(&mut self, id: MemberId, write: Write) -> Checked<Synced> {
        if let Some(cluster_id) = write.cluster_id() {
            self.store_cluster_id(id, cluster_id)?;
        }
        write.commit(|batch| {
            self.note(format_args!("member {id} syncs {}", Summary(batch)));
            let node = &mut self.nodes[id];
            let joins = batch.ledger.joined && !node.disk.hard_state().joined;
            let before = node.disk.hard_state().clone();
            node.disk.apply(batch);
            if node.stale || !self.is_audited {
                self.auditor.stored_on_stale(batch);
                return Ok(());
            }
            self.auditor.stored(id, batch, &node.disk)?;
            self.auditor.check_shown(id, &node.disk)?;
            if joins {
                self.auditor.joined(id, &node.disk)?;
            }
            self.check_cursors(id, &before)
        })
    }

    fn store_cluster_id(&mut self, id: MemberId, cluster_id: Identity) -> Checked {
        self.nodes[id].disk.set_cluster_id(cluster_id);
        let mut stored = self.nodes.values().filter(|node| !node.stale);
        ensure!(
            self.nodes[id].stale
                || !self.is_audited
                || stored.all(|node| node.disk.cluster_id().is_none_or(|it| it == cluster_id)),
            Agreement,
            "member {id} gives the cluster a second identity"
        );
        Ok(())
    }

    /// Whether `id` lacks an identity of the cluster that it could get from `members`.
    pub fn lacks_cluster_id(&self, id: MemberId, members: MemberSet) -> bool {
        let is_heard = |peer| members.contains(peer) && self.is_extended(id, peer);
        let has_it = |member| self.disk(member).cluster_id().is_some();
        !has_it(id) && (self.ids().all(is_heard) || self.ids().any(|it| is_heard(it) && has_it(it)))
    }

    /// A cursor that has moved since `before` skips nothing that is still in the peer's log.
    fn check_cursors(&self, id: MemberId, before: &HardState) -> Checked {
        let disk = self.disk(id);
        for (peer, Node { disk: theirs, stale, .. }) in self.nodes.iter() {
            let (old, new) = (before.peer(peer), disk.hard_state().peer(peer));
            if *stale
                || new.identity != Some(theirs.hard_state().identity)
                || new.copied <= old.copied
            {
                continue;
            }
            let page = theirs.log(old.copied, new.copied, usize::MAX).expect("memory never fails");
            for LogEntry { position, fact: payload, .. } in page.entries {
                let (what, name, is_decided) = match &payload {
                    EntryPayload::Decision { name, value } => {
                        ("decision", name, disk.holds(name, value))
                    }
                    EntryPayload::Retirement(prefix) => ("retirement", prefix, false),
                };
                ensure!(
                    is_decided || disk.retired().covering(name).is_some(),
                    Termination,
                    "member {id} never learns the {what} of {name:?} from member {peer}: it skips entry {position}"
                );
            }
        }
        Ok(())
    }

    pub fn poll_frame(&mut self, from: MemberId, to: MemberId) -> Checked<Option<ExtendedFrame>> {
        let is_extended = self.is_extended(from, to);
        let Node { member: Some(member), disk, stale } = &mut self.nodes[from] else {
            return Ok(None);
        };
        let Some(ExtendedFrame { frame, extension }) = member.poll_extended_frame(to, disk) else {
            return Ok(None);
        };
        let extension = extension.filter(|_| is_extended);
        if !*stale && self.is_audited {
            self.auditor.sent(from, to, &frame, disk)?;
        }
        let reads_back = || {
            Frame::decode(&frame.encode()).as_ref() == Ok(&frame)
                && extension.iter().all(|it| Extension::decode(&it.encode()).as_ref() == Ok(it))
        };
        ensure!(
            !self.encodes || reads_back(),
            Encoding,
            "a frame of member {from} does not read back"
        );
        Ok(Some(ExtendedFrame { frame, extension }))
    }

    pub fn deliver(&mut self, from: MemberId, to: MemberId, extended: ExtendedFrame) {
        let chains = extended.extension.as_ref().and_then(|it| it.chains.as_ref());
        let is_heartbeat =
            || extended.frame.is_heartbeat() && chains.is_none_or(|it| it.is_empty());
        if self.tracer.is_some() && self.member(to).is_some() && !is_heartbeat() {
            self.note(format_args!("member {to} hears member {from}: {}", Summary(&extended)));
        }
        if let Node { member: Some(member), disk, .. } = &mut self.nodes[to] {
            let was_halted = member.halted().is_some();
            member.handle_extended_frame(from, extended, disk);
            if let Some(halt) = member.halted().filter(|_| !was_halted).cloned() {
                self.note(format_args!("member {to} halts: {halt}"));
            }
        }
    }

    /// Takes a member's replies and notices, and checks its queues and its reason to halt.
    pub fn drain(&mut self, id: MemberId) -> Checked<Vec<Reply>> {
        let mut replies = Vec::new();
        while let Some(reply) = self.member_mut(id).and_then(Member::poll_reply) {
            self.note(format_args!("request {} ends: {}", reply.id.call, Summary(&reply.result)));
            if self.is_audited {
                let shown_position = self.member(id).map_or(0, Member::shown_position);
                self.auditor.replied(id, &reply, shown_position, &self.nodes[id].disk)?;
            }
            replies.push(reply);
        }
        while let Some(notice) = self.member_mut(id).and_then(Member::poll_notice) {
            self.note(format_args!("member {id} reports {notice:?}"));
        }
        if self.is_audited {
            self.check_health(id)?;
        }
        Ok(replies)
    }

    fn check_health(&self, id: MemberId) -> Checked {
        let Node { member: Some(member), stale, .. } = &self.nodes[id] else {
            return Ok(());
        };
        if let Some(queue) = member.overfull_queue() {
            return Err(violation!(Resources, "member {id} holds too many {queue}"));
        }
        ensure!(
            !member.has_stranded_message(),
            ExactlyOnce,
            "member {id} holds an unacknowledged message that it would never send again"
        );
        match member.halted() {
            Some(halt) if !halt.condemns_directory() => {
                Err(violation!(Agreement, "member {id} halts: {halt}"))
            }
            Some(halt) if !stale => Err(violation!(LostDisks, "member {id} halts wrongly: {halt}")),
            _ => Ok(()),
        }
    }
}

fn empty_disk(config: &Config, random: &mut fastrand::Rng) -> MemoryStore {
    MemoryStore::new(Identity(random.u128(..).to_be_bytes()), config.member_count)
}

fn survives_encoding(Batch { ledger: state, open, log, .. }: &Batch) -> bool {
    let record_survives =
        |record| InstanceRecord::decode(&codec::encode(record)).as_ref() == Ok(record);
    HardState::decode(&codec::encode(state)).as_ref() == Ok(state)
        && LogEntry::decode_all(&codec::encode(log)).as_ref() == Ok(log)
        && open.iter().all(|(_, record)| record_survives(record))
}
