//! Conversions between the core's types and those of `algorithm.proto`.

use bytes::Bytes;
use yolmt_core::{
    ProcessId,
    algorithm::{Blob, Description, Envelope, Origin, StepInput, StepOutput},
};
use yolmt_proto::v1::{self, blob, step_input};

/// The longest name that an algorithm may give itself.
const MAX_NAME_BYTES: usize = 128;

pub fn description_to_proto(description: Description) -> v1::DescribeResponse {
    let Description { name, version, max_faulty } = description;
    v1::DescribeResponse { name, version, max_faulty }
}

/// The name goes into logs, metrics and frames, so it must be short and plain.
pub fn description_from_proto(
    reply: v1::DescribeResponse,
    process_count: u32,
) -> Result<Description, String> {
    let v1::DescribeResponse { name, version, max_faulty } = reply;
    let printable = name.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    if !printable || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(format!("its name must be 1 to {MAX_NAME_BYTES} printable ASCII characters"));
    }
    if max_faulty >= process_count {
        return Err(format!("it says that {max_faulty} of {process_count} processes may crash"));
    }
    Ok(Description { name, version, max_faulty })
}

fn envelope_to_proto(Envelope { peer, payload }: Envelope) -> v1::Envelope {
    v1::Envelope { peer: peer.0, payload }
}

pub fn input_to_proto(input: &StepInput) -> v1::StepInput {
    v1::StepInput {
        process_count: input.process_count,
        process: input.process.0,
        from: Some(match input.from.clone() {
            Origin::Proposal(value) => step_input::From::Proposal(value),
            Origin::State(state) => step_input::From::State(state),
        }),
        received: input.received.clone().map(envelope_to_proto),
        suspects: input.suspects.iter().map(|process| process.0).collect(),
    }
}

/// `None` if the input has neither a proposal nor a state.
pub fn input_from_proto(input: v1::StepInput) -> Option<StepInput> {
    Some(StepInput {
        process_count: input.process_count,
        process: ProcessId(input.process),
        from: match input.from? {
            step_input::From::Proposal(value) => Origin::Proposal(value),
            step_input::From::State(state) => Origin::State(state),
        },
        received: input
            .received
            .map(|message| Envelope { peer: ProcessId(message.peer), payload: message.payload }),
        suspects: input.suspects.into_iter().map(ProcessId).collect(),
    })
}

pub fn output_to_proto(output: StepOutput) -> v1::StepOutput {
    let StepOutput { state, sends, decision, round, runnable } = output;
    let sends = sends.into_iter().map(envelope_to_proto).collect();
    v1::StepOutput { state, sends, decision, round, runnable }
}

/// Copies the bytes: they may be kept for long, and a slice would keep the whole reply alive.
pub fn output_from_proto(output: v1::StepOutput) -> StepOutput {
    let mut previous = Bytes::new();
    let sends = output.sends.into_iter().map(|message| {
        // A broadcast needs only one copy.
        if message.payload != previous {
            previous = Bytes::copy_from_slice(&message.payload);
        }
        Envelope { peer: ProcessId(message.peer), payload: previous.clone() }
    });
    StepOutput {
        state: Bytes::copy_from_slice(&output.state),
        sends: sends.collect(),
        decision: output.decision.as_deref().map(Bytes::copy_from_slice),
        round: output.round,
        runnable: output.runnable,
    }
}

pub fn blob_to_proto(blob: &Blob) -> v1::Blob {
    let kind = match blob.clone() {
        Blob::State(state) => blob::Kind::State(state),
        Blob::Message(payload) => blob::Kind::Message(payload),
    };
    v1::Blob { kind: Some(kind) }
}

/// `None` if the blob is of no kind that this release knows.
pub fn blob_from_proto(blob: v1::Blob) -> Option<Blob> {
    Some(match blob.kind? {
        blob::Kind::State(state) => Blob::State(state),
        blob::Kind::Message(payload) => Blob::Message(payload),
    })
}
