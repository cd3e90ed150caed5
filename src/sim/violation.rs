//! What a run can get wrong.

pub(super) use crate::algorithm::Shown;

/// Something that must hold in every run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// No two decisions or replies for one instance differ, even if a process then crashed.
    Agreement,
    /// A decision was proposed.
    Validity,
    /// A process decides at most once, and takes no step afterwards.
    Integrity,
    /// Equal inputs give equal outputs.
    Determinism,
    /// A step neither fails nor breaks the limits of `algorithm.proto`.
    Contract,
    /// The paper's B1 to B5, as far as a run shows them.
    Boundedness,
    /// Once faults end, all that is pending finishes and everyone learns of it.
    Termination,
    /// The steps on disk are a crash-stop run: no message is invented, repeated or lost.
    ExactlyOnce,
    /// Nothing leaves a member before the step that made it is on disk.
    SyncBeforeEffect,
    /// A member that may have forgotten a step does not vote, and no other is turned away.
    LostDisks,
    /// Each request gets one reply, which is true at some moment while it is pending.
    Linearizability,
    /// A name that is first proposed after its retirement is never decided.
    Retirement,
    /// Queues keep their limits, and an idle member holds no request and writes nothing.
    Resources,
    /// Frames and records decode to what was encoded.
    Encoding,
}

impl Property {
    /// Its name in a sentence.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Agreement => "agreement",
            Self::Validity => "validity",
            Self::Integrity => "integrity",
            Self::Determinism => "determinism",
            Self::Contract => "the step contract",
            Self::Boundedness => "boundedness",
            Self::Termination => "termination",
            Self::ExactlyOnce => "exactly-once delivery",
            Self::SyncBeforeEffect => "sync before effect",
            Self::LostDisks => "the rule on lost disks",
            Self::Linearizability => "linearizability",
            Self::Retirement => "retirement",
            Self::Resources => "the bound on resources",
            Self::Encoding => "the encoding",
        }
    }
}

/// A property that a run broke.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("violation of {}: {detail}", property.as_str())]
pub struct Violation {
    /// The property.
    pub property: Property,
    /// What happened, on one line and free of control characters.
    pub detail: String,
}

pub(super) type Checked<T = ()> = Result<T, Violation>;

/// Makes a [`Violation`] of a property.
macro_rules! violation {
    ($property:ident, $($detail:tt)+) => {
        $crate::sim::Violation {
            property: $crate::sim::Property::$property,
            detail: format!($($detail)+),
        }
    };
}

/// Returns a [`Violation`] of a property unless a condition holds.
macro_rules! ensure {
    ($holds:expr, $property:ident, $($detail:tt)+) => {
        if !$holds {
            return Err($crate::sim::violation::violation!($property, $($detail)+));
        }
    };
}

pub(super) use {ensure, violation};
