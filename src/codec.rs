//! The encoding of frames and stored records: postcard, whose format is specified and stable.
//!
//! It has no field tags. So any change to a stored type needs a new [`FORMAT_VERSION`], and a frame
//! never changes: what is new goes into its [`Extension`](crate::Extension). The tests pin the bytes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The version of the stored records, including the hash behind [`Rotation`](crate::Rotation).
pub const FORMAT_VERSION: u32 = 1;

/// The version of a directory that has held a key, a lock or a log. It adds the names of versions.
pub const CHAINS_FORMAT_VERSION: u32 = 2;

/// The version of [`Frame`](crate::Frame). The first release refuses a peer with any other.
pub const PROTOCOL_VERSION: u32 = 1;

/// Why bytes from a peer or a disk make no sense.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The bytes are not an encoding of the expected type.
    #[error("{0}")]
    Syntax(#[from] postcard::Error),
    /// They are, but of something that no member writes.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Appends the encoding of `value` to `out`.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    postcard::serialize_with_flavor(value, Appender(out)).expect("our types always serialise");
}

/// The encoding of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let size = postcard::experimental::serialized_size(value).unwrap_or(0);
    let mut out = Vec::with_capacity(size);
    encode_into(value, &mut out);
    out
}

/// Decodes a `T` that fills `bytes` exactly. The result shares no memory with `bytes`, unless `T`
/// borrows.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    match postcard::take_from_bytes(bytes)? {
        (value, []) => Ok(value),
        _ => Err(DecodeError::Invalid("bytes follow the end")),
    }
}

pub(crate) fn require(holds: bool, otherwise: &'static str) -> Result<(), DecodeError> {
    if holds { Ok(()) } else { Err(DecodeError::Invalid(otherwise)) }
}

/// Writes slices with one copy, where postcard's `Extend` flavour goes byte by byte.
struct Appender<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appender<'_> {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// An opaque blob, compressed against its instance's input.
///
/// States and messages mostly end with the proposed value. Storing that end once is plain
/// compression: it gives the blob no meaning, and works the same for every algorithm.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed {
    head: Bytes,
    then_input: bool,
}

impl Packed {
    pub(crate) fn new(blob: &Bytes, input: &[u8]) -> Self {
        if blob.ends_with(input) {
            Self { head: blob.slice(..blob.len() - input.len()), then_input: true }
        } else {
            Self { head: blob.clone(), then_input: false }
        }
    }

    /// The blob, given the input that it was packed against.
    pub fn unpack(&self, input: &[u8]) -> Bytes {
        if self.then_input { [&self.head, input].concat().into() } else { self.head.clone() }
    }

    pub(crate) fn unpacked_len(&self, input: &[u8]) -> usize {
        self.head.len() + if self.then_input { input.len() } else { 0 }
    }
}
