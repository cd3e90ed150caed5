//! The checks that follow every step, write, frame and reply.
//!
//! The auditor sees only what a driver sees, and keeps a history of its own. A step counts once it
//! is on disk: one that was never written, and never showed, did not happen. Each step that counts
//! is replayed in the crash-stop model, so every run also tests the paper's superword lemma.

mod chains;
mod effects;
mod model;
mod replies;

use std::collections::BTreeMap;

use bytes::Bytes;

use self::chains::ChainAuditor;
pub(super) use self::replies::Pending;
use super::{
    configuration::{Configuration, Step},
    violation::{Checked, Shown, ensure, violation},
};
use crate::{
    Batch, Config, EntryPayload, InstanceRecord, MemberId, MemberSet, Membership, MemoryStore,
    Name, PerMember, ProcessId, RequestId, Rotation, algorithm::Origin,
};

/// All that has happened to one instance.
#[derive(Debug)]
pub(super) struct History {
    pub rotation: Rotation,
    pub configuration: Configuration,
    /// The steps on disk, in an order in which the crash-stop model can take them.
    pub steps: Vec<Step>,
    /// The first decision that reached any disk.
    pub decision: Option<Bytes>,
    /// The members whose present directories have logged the decision.
    pub decided: MemberSet,
    /// Whether a client has been told the decision.
    pub shown: bool,
    proposed: Vec<Bytes>,
    /// Whether a client had been told of its retirement before anyone proposed.
    was_retired_first: bool,
    /// By member, the steps that are in no write yet.
    unwritten: PerMember<Vec<Step>>,
    /// By member, the steps of the write in flight.
    writing: PerMember<Vec<Step>>,
    /// The members whose steps in `configuration` were those of a directory that is gone.
    former: MemberSet,
}

#[derive(Debug)]
pub(super) struct Auditor {
    membership: Membership,
    pub instances: BTreeMap<Name, History>,
    pub pending: BTreeMap<RequestId, Pending>,
    pub chains: ChainAuditor,
    /// The decisions that clients were shown, each with the member and the position by which it
    /// has promised to store it. Those that have been checked are taken out.
    shown: Vec<(MemberId, u64, Name)>,
    /// Each retirement, and the members that have ever had it on disk.
    retirements: BTreeMap<Name, MemberSet>,
    /// The retirements that a client was told of.
    pub confirmed_retirements: Vec<Name>,
}

impl Auditor {
    pub fn new(config: &Config) -> Self {
        Self {
            membership: config.membership(),
            shown: Vec::new(),
            instances: BTreeMap::new(),
            pending: BTreeMap::new(),
            chains: ChainAuditor::default(),
            retirements: BTreeMap::new(),
            confirmed_retirements: Vec::new(),
        }
    }

    fn history(&mut self, name: &Name) -> Checked<&mut History> {
        self.instances
            .get_mut(name)
            .ok_or_else(|| violation!(Validity, "{name:?} has started, but nobody proposed"))
    }

    fn proposed(&mut self, name: &Name, value: &Bytes) {
        let (membership, was_retired_first) = (self.membership, self.is_confirmed_retired(name));
        let history = self.instances.entry(name.clone()).or_insert_with(|| History {
            rotation: membership.rotation(name),
            configuration: Configuration::new(membership.size() as u32),
            steps: Vec::new(),
            decision: None,
            decided: MemberSet::EMPTY,
            shown: false,
            proposed: Vec::new(),
            was_retired_first,
            unwritten: membership.per_member(|_| Vec::new()),
            writing: membership.per_member(|_| Vec::new()),
            former: MemberSet::EMPTY,
        });
        history.proposed.push(value.clone());
    }

    /// Members propose versions by themselves. One is judged once it is decided.
    fn saw_input(&mut self, name: &Name, input: &Bytes) {
        let is_known = || self.instances.get(name).is_some_and(|it| it.proposed.contains(input));
        if name.version().is_some() && !is_known() {
            self.proposed(name, input);
        }
    }

    pub fn is_confirmed_retired(&self, name: &Name) -> bool {
        self.confirmed_retirements.iter().any(|prefix| name.starts_with(prefix.as_str()))
    }

    /// Notes a step that `member` has taken in memory.
    pub fn stepped(&mut self, member: MemberId, name: &Name, step: Step) -> Checked {
        if let Origin::Proposal(input) = &step.input.from {
            self.saw_input(name, input);
        }
        let history = self.history(name)?;
        ensure!(
            !history.decided.contains(member),
            Integrity,
            "member {member} steps in {name:?} after its decision"
        );
        if let Origin::Proposal(input) = &step.input.from {
            ensure!(
                history.proposed.contains(input),
                Validity,
                "member {member} starts {name:?} with {}, which nobody proposed",
                Shown(input)
            );
        }
        history.unwritten[member].push(step);
        Ok(())
    }

    /// Notes which steps `member` has put into a write.
    pub fn writing(&mut self, member: MemberId, batch: &Batch) -> Checked {
        for (name, record) in &batch.open {
            self.saw_input(name, &record.input);
            let history = self.history(name)?;
            history.writing[member] = std::mem::take(&mut history.unwritten[member]);
        }
        for entry in &batch.log {
            let EntryPayload::Decision { name, .. } = &entry.fact else { continue };
            let history = self.history(name)?;
            let steps = std::mem::take(&mut history.unwritten[member]);
            // Steps that a learned decision overtook never show.
            if steps.last().is_some_and(|step| step.output.decision.is_some()) {
                history.writing[member] = steps;
            }
        }
        Ok(())
    }

    /// Checks a write that has reached `member`'s `disk`.
    pub fn stored(&mut self, member: MemberId, batch: &Batch, disk: &MemoryStore) -> Checked {
        for (name, record) in &batch.open {
            ensure!(
                name.version().is_none_or(|(chain, number)| disk.head_number(chain) + 1 == number),
                Integrity,
                "member {member} votes in {name:?}, which does not follow its head"
            );
            let history = self.history(name)?;
            history.commit(member, name)?;
            history.check_record(member, name, record)?;
        }
        for entry in &batch.log {
            match &entry.fact {
                EntryPayload::Decision { name, value } => {
                    let is_first = self.decision(name).is_none();
                    self.history(name)?.decide(member, name, value)?;
                    if let Some(version) = name.version().filter(|_| is_first) {
                        self.chains.decided(version, value)?;
                    }
                }
                EntryPayload::Retirement(prefix) => {
                    self.retirements.entry(prefix.clone()).or_default().insert(member);
                }
            }
        }
        Ok(())
    }

    /// Notes a write to an old copy of a directory. Its retirements are on a disk, so its clients
    /// may be told of them, but it is about to be wiped and counts towards no majority.
    pub fn stored_on_stale(&mut self, batch: &Batch) {
        for entry in &batch.log {
            if let EntryPayload::Retirement(prefix) = &entry.fact {
                self.retirements.entry(prefix.clone()).or_default();
            }
        }
    }

    /// Checks that a newcomer joins only with the end of all that its former directory influenced.
    pub fn joined(&self, member: MemberId, disk: &MemoryStore) -> Checked {
        for (name, history) in &self.instances {
            ensure!(
                history.decided.contains(member)
                    || disk.closes(name)
                    || history.hearer_of(member).is_none(),
                LostDisks,
                "member {member} joins without the end of {name:?}, in which its former directory voted"
            );
        }
        Ok(())
    }

    /// Forgets the steps that `member` had in memory only, and the requests that it held.
    pub fn crashed(&mut self, member: MemberId) {
        for history in self.instances.values_mut() {
            history.unwritten[member].clear();
            history.writing[member].clear();
        }
        self.pending.retain(|_, pending| pending.member != member);
        self.chains.pending.retain(|_, pending| pending.member != member);
        self.shown.retain(|(shown_by, ..)| *shown_by != member);
    }

    /// Notes that `member`'s directory is gone.
    pub fn lost_disk(&mut self, member: MemberId) {
        for history in self.instances.values_mut() {
            history.former.insert(member);
            history.decided.remove(member);
        }
    }
}

impl History {
    fn commit(&mut self, member: MemberId, name: &Name) -> Checked {
        let steps = std::mem::take(&mut self.writing[member]);
        if self.former.contains(member) && !steps.is_empty() {
            self.start_afresh(member, name)?;
        }
        for step in steps {
            self.configuration.apply(&step).map_err(|mut violation| {
                violation.detail += &format!(" (in {name:?}, on member {member})");
                violation
            })?;
            self.steps.push(step);
        }
        Ok(())
    }

    /// A directory that has heard `member`'s former one, if only through others that are gone too.
    fn hearer_of(&self, member: MemberId) -> Option<MemberId> {
        let has_heard = |to, from| {
            let sent =
                self.configuration.sent(self.rotation.process(from), self.rotation.process(to));
            sent.iter().any(|sent| sent.received)
        };
        let (mut reached, mut unvisited) = (MemberSet::EMPTY, vec![member]);
        while let Some(from) = unvisited.pop() {
            if !self.former.contains(from) {
                return (from != member).then_some(from);
            }
            reached.insert(from);
            let everyone = self.writing.iter().map(|(id, _)| id);
            unvisited.extend(everyone.filter(|to| !reached.contains(*to) && has_heard(*to, from)));
        }
        None
    }

    /// A new directory may take part only where no trace of the old one is left.
    fn start_afresh(&mut self, member: MemberId, name: &Name) -> Checked {
        if let Some(hearer) = self.hearer_of(member) {
            return Err(violation!(
                LostDisks,
                "member {member} votes in {name:?}, where member {hearer} has heard its former directory"
            ));
        }
        self.configuration.erase(self.rotation.process(member));
        self.former.remove(member);
        Ok(())
    }

    /// A record holds the state of the last step, and every message that is still in flight.
    fn check_record(&self, member: MemberId, name: &Name, record: &InstanceRecord) -> Checked {
        let process = self.rotation.process(member);
        let state = record.state.as_ref().map(|state| state.unpack(&record.input));
        let expected = self.configuration.state(process).filter(|_| !self.former.contains(member));
        ensure!(
            state.as_ref() == expected,
            ExactlyOnce,
            "member {member} stores a state of {name:?} that is not that of its last step"
        );
        if expected.is_none() {
            return Ok(());
        }
        for to in ProcessId::all(record.channels.len() as u32) {
            let buffer = &record.channels[self.rotation.member(to).index()].buffer;
            let in_flight = (1..).zip(self.configuration.sent(process, to));
            for (number, sent) in in_flight.filter(|(_, sent)| !sent.received) {
                let is_kept = if to == process {
                    record.own_messages.iter().any(|own| own.unpack(&record.input) == sent.payload)
                } else {
                    buffer.iter().any(|(buffered, _)| *buffered == number)
                        || self.configuration.has_received(process, to, &sent.payload)
                };
                ensure!(
                    is_kept,
                    ExactlyOnce,
                    "member {member} drops message {number} of {name:?}, which p{to} has not received"
                );
            }
        }
        Ok(())
    }

    fn decide(&mut self, member: MemberId, name: &Name, value: &Bytes) -> Checked {
        let shown = Shown(value);
        let own = self.writing[member].last().and_then(|step| step.output.decision.clone());
        self.commit(member, name)?;
        ensure!(
            !self.decided.contains(member),
            Integrity,
            "member {member} decides {name:?} twice"
        );
        ensure!(
            own.as_ref().or(self.decision.as_ref()) == Some(value),
            Validity,
            "member {member} logs {shown} for {name:?}, which no step on any disk has decided"
        );
        ensure!(
            self.proposed.contains(value),
            Validity,
            "member {member} decides {shown} for {name:?}, which nobody proposed"
        );
        let first = self.decision.get_or_insert_with(|| value.clone());
        ensure!(
            first == value,
            Agreement,
            "member {member} decides {shown} for {name:?}, but {} was decided before",
            Shown(first)
        );
        ensure!(
            !self.was_retired_first,
            Retirement,
            "member {member} decides the retired name {name:?}"
        );
        self.decided.insert(member);
        Ok(())
    }
}
