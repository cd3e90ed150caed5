//! The values that processes propose.
//!
//! There are few sets of them, since runs share steps only if they share inputs.

use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;

use crate::{ProcessId, limits::MAX_VALUE_BYTES};

/// No text, or text that is easily taken for other text or for a special value.
const BINARY: [&[u8]; 9] =
    [b"\0", b"\xff\xfe\0", b"\0\0", b" a\n", b"a", b"A,\"|:\\", b"0", b"None", b"\xc0\x80"];

/// Its length does not fit in 16 bits.
const LARGE_BYTES: usize = 70_000;

/// The largest value goes only to this many processes, so that a run stays quick.
const MAX_PROCESSES_WITH_LARGEST: u32 = 3;

/// The input that needs no explaining.
pub(super) fn plain(process: ProcessId) -> Bytes {
    Bytes::from(format!("v{process}"))
}

/// Long values of different processes differ only at their ends.
fn long(process: ProcessId, length: usize) -> Bytes {
    static FILLER: LazyLock<Vec<u8>> = LazyLock::new(|| vec![b'x'; MAX_VALUE_BYTES]);
    let end = plain(process);
    [&FILLER[..length - end.len()], &end].concat().into()
}

/// One input for each process.
pub(super) fn draw(process_count: u32, random: &mut Rng) -> Vec<Bytes> {
    let (kind, chosen) = (random.u32(..2000), ProcessId(random.u32(1..=process_count)));
    let input = |process: ProcessId| match kind {
        0..2 if process_count <= MAX_PROCESSES_WITH_LARGEST => long(process, MAX_VALUE_BYTES),
        0..5 => long(process, LARGE_BYTES),
        5..40 => long(process, 300),
        40..60 => Bytes::new(),
        60..80 => plain(ProcessId(1)),
        80..160 => plain(ProcessId(2 - process.0 % 2)),
        160..260 => Bytes::from_static(BINARY[process.index()]),
        260..280 => Bytes::from_static(BINARY[(process.index() + chosen.index()) % BINARY.len()]),
        280..380 if process == ProcessId(1) => Bytes::new(),
        380..500 if process == chosen => Bytes::new(),
        // Falling, for an algorithm that compares values where it should compare rounds.
        500..700 => plain(ProcessId(process_count + 1 - process.0)),
        _ => plain(process),
    };
    ProcessId::all(process_count).map(input).collect()
}
