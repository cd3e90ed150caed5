//! Who is up and which frames arrive, in each step of the paper's crash-recovery models.

use fastrand::Rng;

use crate::{MemberId, MemberSet, limits::MAX_MEMBERS};

/// The paper's probabilistic network and failure pattern.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Probabilities {
    /// The chance that a frame arrives.
    pub delivery: f64,
    /// The chance that a process is up in a step.
    pub up: f64,
    /// From 0 to 1: how far each link's and each process's chance strays from the above, as a share
    /// of the way to 0 or 1, whichever is nearer. Each is drawn anew every ten steps on average.
    pub variation: f64,
    /// How many processes die for ever within the first ten steps, as in appendix D.
    pub dying: u32,
}

impl Probabilities {
    /// The same chances for every link, process and step.
    pub fn uniform(delivery: f64, up: f64) -> Self {
        Self { delivery, up, variation: 0.0, dying: 0 }
    }
}

/// The label of one crash-recovery step.
#[derive(Debug, Clone, Copy)]
pub(super) struct Label {
    pub up: MemberSet,
    /// By recipient, the senders whose frames arrive.
    pub hears: [MemberSet; MAX_MEMBERS],
}

impl Label {
    /// A step of a selective stable period.
    pub fn stable(up: MemberSet) -> Self {
        Self { up, hears: [up; MAX_MEMBERS] }
    }
}

#[derive(Debug)]
pub(super) struct FailurePattern {
    /// The chances of the present step. A process's own place in its row is its chance to be up.
    chances: [[f64; MAX_MEMBERS]; MAX_MEMBERS],
    kind: Kind,
    member_count: u32,
    dies_at: [u64; MAX_MEMBERS],
}

#[derive(Debug, Clone, Copy)]
enum Kind {
    Probabilistic(Probabilities),
    /// Links and processes fail outright for a while, until all is well from this step on.
    Lossy {
        stable_at: u64,
    },
}

impl FailurePattern {
    pub fn probabilistic(
        probabilities: Probabilities,
        member_count: u32,
        random: &mut Rng,
    ) -> Self {
        let mut pattern = Self::new(Kind::Probabilistic(probabilities), member_count);
        let mut ids: Vec<_> = MemberId::all(member_count).collect();
        random.shuffle(&mut ids);
        for id in ids.into_iter().take(probabilities.dying as usize) {
            pattern.dies_at[id.index()] = random.u64(1..=10);
        }
        pattern
    }

    pub fn lossy(member_count: u32, random: &mut Rng) -> Self {
        Self::new(Kind::Lossy { stable_at: random.u64(2..40) }, member_count)
    }

    fn new(kind: Kind, member_count: u32) -> Self {
        let chances = [[0.0; MAX_MEMBERS]; MAX_MEMBERS];
        Self { chances, kind, member_count, dies_at: [u64::MAX; MAX_MEMBERS] }
    }

    /// The processes that never die, and so must decide.
    pub fn correct(&self) -> MemberSet {
        MemberId::all(self.member_count).filter(|id| self.dies_at[id.index()] == u64::MAX).collect()
    }

    /// The step from which nothing fails, if there is one.
    pub fn stable_at(&self) -> Option<u64> {
        match self.kind {
            Kind::Lossy { stable_at } => Some(stable_at),
            Kind::Probabilistic(_) => None,
        }
    }

    /// Draws step number `step`. They count from 1.
    pub fn label(&mut self, step: u64, random: &mut Rng) -> Label {
        if self.stable_at().is_some_and(|stable_at| step >= stable_at) {
            return Label::stable(self.correct());
        }
        let mut label = Label::stable(MemberSet::EMPTY);
        for to in MemberId::all(self.member_count) {
            for from in MemberId::all(self.member_count) {
                let chance = &mut self.chances[to.index()][from.index()];
                if step == 1 || random.u8(..10) == 0 {
                    *chance = self.kind.chance(from == to, random);
                }
                match (random.f64() < *chance, from == to) {
                    (true, true) if step < self.dies_at[to.index()] => label.up.insert(to),
                    (true, false) => label.hears[to.index()].insert(from),
                    _ => {}
                }
            }
        }
        label
    }
}

impl Kind {
    fn chance(self, is_process: bool, random: &mut Rng) -> f64 {
        match self {
            Self::Probabilistic(Probabilities { delivery, up, variation, .. }) => {
                let mean = if is_process { up } else { delivery };
                mean + variation * mean.min(1.0 - mean) * (2.0 * random.f64() - 1.0)
            }
            Self::Lossy { .. } if is_process => [0.0, 0.6, 1.0, 1.0, 1.0][random.usize(..5)],
            Self::Lossy { .. } => [0.0, 0.5, 1.0][random.usize(..3)],
        }
    }
}
