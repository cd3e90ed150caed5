//! Any bytes as the state and the messages of a built-in algorithm.

#![no_main]

use bytes::Bytes;
use yolmt_core::{
    ProcessId,
    algorithm::{BUILT_IN_NAMES, Envelope, Origin, StepInput, built_in},
};

/// The sender, the suspects as bits, and the message.
type Step<'a> = (u8, u16, Option<&'a [u8]>);

libfuzzer_sys::fuzz_target!(|input: (u8, u8, bool, &[u8], Vec<Step>)| {
    let (count, process, is_state, first, steps) = input;
    let process_count = u32::from(count % 9 + 1);
    let number = |byte: u8| ProcessId(u32::from(byte) % process_count + 1);
    for name in BUILT_IN_NAMES {
        let first = Bytes::copy_from_slice(first);
        let mut from = if is_state { Origin::State(first) } else { Origin::Proposal(first) };
        for &(sender, suspects, message) in &steps {
            let input = StepInput {
                process_count,
                process: number(process),
                from: from.clone(),
                received: message.map(|payload| Envelope {
                    peer: number(sender),
                    payload: Bytes::copy_from_slice(payload),
                }),
                suspects: ProcessId::all(9).filter(|id| suspects >> id.index() & 1 == 1).collect(),
            };
            if let Ok(output) = built_in(name).unwrap().step(&input) {
                output.validate(process_count).unwrap();
                from = Origin::State(output.state);
            }
        }
    }
});
