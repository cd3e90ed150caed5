//! The input and output of one step, and the limits that an output must keep.

use bytes::Bytes;

use crate::{
    ProcessId, ProcessSet,
    limits::{
        MAX_INPUT_BYTES, MAX_MESSAGE_BYTES, MAX_SENDS_PER_STEP, MAX_SENT_BYTES_PER_STEP,
        MAX_STATE_BYTES,
    },
};

/// A message with its sender or its recipient.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Envelope {
    /// The sender of a received message, or the recipient of a sent one.
    pub peer: ProcessId,
    /// Opaque to all but the algorithm.
    pub payload: Bytes,
}

/// What a step starts from.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Origin {
    /// The first step, with the process's input value. No message comes with it.
    Proposal(Bytes),
    /// The state that the previous step returned.
    State(Bytes),
}

/// One step of one process.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct StepInput {
    /// How many processes there are.
    pub process_count: u32,
    /// The process that takes the step.
    pub process: ProcessId,
    /// Its input or its state.
    pub from: Origin,
    /// The message received in this step, if any.
    pub received: Option<Envelope>,
    /// The failure detector's output. It may be wrong at any time.
    pub suspects: ProcessSet,
}

impl StepInput {
    /// The bytes of state and message, for splitting batches.
    pub fn size_bytes(&self) -> usize {
        let (Origin::Proposal(from) | Origin::State(from)) = &self.from;
        from.len() + self.received.as_ref().map_or(0, |message| message.payload.len())
    }
}

/// What a step did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct StepOutput {
    /// The new state.
    pub state: Bytes,
    /// The messages that this step sends. A process may send to itself.
    pub sends: Vec<Envelope>,
    /// Set when the process decides. It then takes no further step.
    pub decision: Option<Bytes>,
    /// The round that the process is in, from 1.
    pub round: u64,
    /// Whether the process can move on with no message and no change of suspects.
    pub runnable: bool,
}

/// A step's output, or why there is none.
pub type StepResult = Result<StepOutput, StepFailure>;

/// Why a step did not happen. Nothing of it is stored, and it is tried again later.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StepFailure {
    /// The algorithm raised an error, hung or died on this input.
    #[error("the algorithm failed: {0}")]
    Failed(String),
    /// The algorithm answered, but broke the contract.
    #[error("the algorithm's reply is malformed: {0}")]
    Malformed(#[from] MalformedOutput),
}

/// How an algorithm's reply broke the contract.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MalformedOutput {
    #[error("it has {outputs} outputs for {inputs} inputs")]
    WrongCount { inputs: usize, outputs: usize },
    #[error("it sends to process {recipient}, but processes are numbered 1 to {process_count}")]
    UnknownRecipient { recipient: u32, process_count: u32 },
    #[error("its {what} is {size}, but the limit is {limit}")]
    Oversized { what: &'static str, size: usize, limit: usize },
    #[error("it leaves more messages to self waiting than a buffer holds")]
    FloodsItself,
}

impl StepOutput {
    /// Checks the recipients and the sizes.
    pub fn validate(&self, process_count: u32) -> Result<(), MalformedOutput> {
        let within = |what, size, limit| {
            if size <= limit {
                Ok(())
            } else {
                Err(MalformedOutput::Oversized { what, size, limit })
            }
        };
        within("state's size in bytes", self.state.len(), MAX_STATE_BYTES)?;
        within(
            "decision's size in bytes",
            self.decision.as_ref().map_or(0, Bytes::len),
            MAX_INPUT_BYTES,
        )?;
        within("number of messages", self.sends.len(), MAX_SENDS_PER_STEP)?;
        let mut sent_bytes = 0;
        for Envelope { peer, payload } in &self.sends {
            if !(1..=process_count).contains(&peer.0) {
                return Err(MalformedOutput::UnknownRecipient { recipient: peer.0, process_count });
            }
            within("message's size in bytes", payload.len(), MAX_MESSAGE_BYTES)?;
            sent_bytes += payload.len();
        }
        within("messages' total size in bytes", sent_bytes, MAX_SENT_BYTES_PER_STEP)
    }
}
