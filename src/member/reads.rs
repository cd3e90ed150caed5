//! Linearizable reads that write nothing.
//!
//! An algorithm that tolerates `f` crashes decides only with `f + 1` processes that have started,
//! and their steps are on disk before they count. So if all but `f` members say, after a read
//! began, that they have not started, there was no decision when it began.

use std::collections::BTreeMap;

use super::{Member, Reply, facts::Known, waiters::Wait};
use crate::{
    Archive, MemberId, MemberSet, Name, Outcome, Rejection, RequestId, Standing,
    frame::{Finding, Question},
};

/// How often an unanswered question is asked again.
const ASK_EVERY_TICKS: u64 = 10;

/// The most findings that wait for one peer's next frame. Its reads ask again for the rest.
const MAX_FINDINGS: usize = 65_536;

#[derive(Debug)]
struct Read {
    id: RequestId,
    name: Name,
    began: u64,
    not_started: MemberSet,
    started: MemberSet,
    /// The peers whose link has the question in its queue.
    queued: MemberSet,
}

/// The pending reads, by question.
#[derive(Debug)]
pub(super) struct Reads {
    pending: BTreeMap<u64, Read>,
    /// Starts at random, so that a finding for an earlier run fits no question of this one.
    last_question: u64,
}

impl Reads {
    pub fn new(seed: u64) -> Self {
        Self {
            pending: BTreeMap::new(),
            last_question: xxhash_rust::xxh3::xxh3_64(&seed.to_le_bytes()),
        }
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn remove(&mut self, question: u64) {
        self.pending.remove(&question);
    }
}

impl Member {
    pub(super) fn begin_read(&mut self, id: RequestId, name: Name) {
        let question = self.reads.last_question.wrapping_add(1);
        self.reads.last_question = question;
        self.waiters.insert(name.clone(), id, Wait::Read(question));
        let [mut not_started, started, queued] = [MemberSet::EMPTY; 3];
        if self.instances.find(&name).is_none() {
            not_started.insert(self.config.id);
        }
        self.reads
            .pending
            .insert(question, Read { id, name, began: self.now, not_started, started, queued });
        self.ask(question);
    }

    fn ask(&mut self, question: u64) {
        self.conclude(question);
        for peer in self.config.peers() {
            let Some(read) = self.reads.pending.get_mut(&question) else { return };
            // Once the instance is open here, only its decision ends the read.
            let is_needed =
                self.instances.find(&read.name).is_none() && !read.not_started.contains(peer);
            if is_needed && !read.queued.contains(peer) {
                read.queued.insert(peer);
                let link = &mut self.links[peer.index()];
                if link.questions.len() > 2 * self.reads.pending.len() + 64 {
                    link.questions.retain(|question| self.reads.pending.contains_key(question));
                }
                link.questions.push_back(question);
                link.prompt = true;
            }
        }
    }

    pub(super) fn take_questions(&mut self, peer: MemberId) -> Vec<Question> {
        let link = &mut self.links[peer.index()];
        let (mut questions, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.config.frame_bytes {
            let Some(id) = link.questions.pop_front() else { break };
            if let Some(read) = self.reads.pending.get_mut(&id) {
                read.queued.remove(peer);
                size_bytes += read.name.len() + 32;
                questions.push(Question { id, name: read.name.clone() });
            }
        }
        link.prompt |= !link.questions.is_empty();
        questions
    }

    pub(super) fn handle_question(
        &mut self,
        sender: MemberId,
        question: Question,
        archive: &dyn Archive,
    ) {
        if self.standing() != Standing::Voting
            || self.links[sender.index()].findings.len() >= MAX_FINDINGS
        {
            return;
        }
        let Some(known) = self.look_up(&question.name, archive) else { return };
        match &known {
            Known::Nothing => {}
            Known::Open(key) => self.note_waiter(*key, sender),
            Known::Closed(entry) => self.hasten(sender, entry),
        }
        let link = &mut self.links[sender.index()];
        link.findings.push(Finding { id: question.id, started: !matches!(known, Known::Nothing) });
        link.prompt = true;
    }

    pub(super) fn handle_finding(&mut self, sender: MemberId, finding: Finding) {
        let Some(read) = self.reads.pending.get_mut(&finding.id) else { return };
        if finding.started {
            read.started.insert(sender);
        } else {
            // It may have started once, and crashed before that reached its disk.
            read.started.remove(sender);
            read.not_started.insert(sender);
        }
        self.conclude(finding.id);
    }

    fn conclude(&mut self, question: u64) {
        let Some(read) = self.reads.pending.get(&question) else { return };
        if read.not_started.len() < self.config.quorum() || self.standing() != Standing::Voting {
            return;
        }
        // "Undecided" would be true, but a decision that is on its way is the better answer.
        let suspects = self.detector.suspects();
        let is_coming = read
            .started
            .iter()
            .any(|peer| !suspects.contains(peer) && !read.not_started.contains(peer));
        if !is_coming && self.instances.find(&read.name).is_none() {
            self.end_read(question, Ok(Outcome::Undecided));
        }
    }

    fn end_read(&mut self, question: u64, result: Result<Outcome, Rejection>) {
        if let Some(Read { id, name, .. }) = self.reads.pending.remove(&question) {
            self.waiters.remove(&name, id);
            self.replies.push_back(Reply { id, result });
        }
    }

    pub(super) fn tick_reads(&mut self) {
        if !self.now.is_multiple_of(ASK_EVERY_TICKS) {
            return;
        }
        // For an algorithm that tolerates few crashes, a bare majority is not enough.
        let has_quorum = self.detector.reachable().len() + 1 >= self.config.quorum();
        let ages: Vec<_> = self
            .reads
            .pending
            .iter()
            .map(|(question, read)| (*question, self.now - read.began))
            .collect();
        for (question, age_ticks) in ages {
            if !has_quorum && age_ticks >= self.config.patience_ticks {
                self.end_read(question, Err(Rejection::NoMajority));
            } else if age_ticks > 0 {
                self.ask(question);
            }
        }
    }
}
