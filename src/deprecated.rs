//! The former names of public items, so that programs written against a release keep compiling.
//!
//! A type alias cannot stand in for an enum's variants, a tuple's constructor or a trait, so those
//! are re-exports. The compiler does not warn of a deprecated re-export.

#![allow(deprecated, missing_docs)]

use crate::{HardState, Member, MemoryStore, VotingState, WriteHistory, WriteId};

#[deprecated = "renamed to `EntryPayload`"]
pub use crate::EntryPayload as Fact;
#[deprecated = "renamed to `LogReadError`"]
pub use crate::LogReadError as ArchiveError;
#[deprecated = "renamed to `StoredLog`"]
pub use crate::StoredLog as Archive;
#[deprecated = "renamed to `VotingState`"]
pub use crate::VotingState as Standing;
#[deprecated = "renamed to `HardState`"]
pub type Ledger = HardState;
#[deprecated = "renamed to `WriteHistory`"]
pub type Lineage = WriteHistory;
#[deprecated = "renamed to `WriteId`"]
pub type Mark = WriteId;

/// The former names in [`crate::frame`].
pub(crate) mod in_frame {
    use crate::frame::{InstanceMessages, LogRange, ReadProbe, ReadProbeReply};

    #[deprecated = "renamed to `JoinReply`"]
    pub use crate::frame::JoinReply as Verdict;
    #[deprecated = "renamed to `VotingState`"]
    pub use crate::frame::VotingState as Standing;
    #[deprecated = "renamed to `InstanceMessages`"]
    pub type Parcel = InstanceMessages;
    #[deprecated = "renamed to `LogRange`"]
    pub type Span = LogRange;
    #[deprecated = "renamed to `ReadProbe`"]
    pub type Question = ReadProbe;
    #[deprecated = "renamed to `ReadProbeReply`"]
    pub type Finding = ReadProbeReply;
}

impl Member {
    #[deprecated = "renamed to `voting_state`"]
    pub fn standing(&self) -> VotingState {
        self.voting_state()
    }

    #[deprecated = "renamed to `durable_position`"]
    pub fn log_head(&self) -> u64 {
        self.durable_position()
    }

    #[deprecated = "renamed to `last_position`"]
    pub fn log_tip(&self) -> u64 {
        self.last_position()
    }

    #[deprecated = "renamed to `tick_multiplier`"]
    pub fn tick_stride(&self) -> u32 {
        self.tick_multiplier()
    }

    #[deprecated = "use `poll_steps`: shorter batches are no faster"]
    pub fn poll_steps_up_to(
        &mut self,
        max_steps: usize,
    ) -> Option<Vec<crate::algorithm::StepInput>> {
        self.take_steps(max_steps)
    }
}

impl MemoryStore {
    #[deprecated = "renamed to `hard_state`"]
    pub fn ledger(&self) -> &HardState {
        self.hard_state()
    }
}
