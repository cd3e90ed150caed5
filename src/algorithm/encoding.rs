//! How the built-in algorithms lay out their states and messages.
//!
//! ```text
//! length of the fields | fields | count of other values | (length, value)* | first value
//! ```
//!
//! Numbers are LEB128. A field refers to a value by number, so each distinct value is held once.
//! The first value that is written ends the blob with no length, where the wrapper can recognise
//! an instance's input and leave it out.
//!
//! These bytes are stored and sent between members: a change needs a new algorithm version.

use bytes::{BufMut, Bytes, BytesMut};
use smallvec::SmallVec;

use crate::{ProcessId, ProcessSet, limits::MAX_MEMBERS};

/// No run gets this far, and counting on from here cannot overflow.
const MAX_ROUND: u64 = u64::MAX / 2;

/// A state or a message, or a part of one.
pub(super) trait Encoded: Sized {
    fn write<'a>(&'a self, writer: &mut Writer<'a>);

    /// `None` if the fields are not ones that `write` produces.
    fn read(reader: &mut Reader<'_>) -> Option<Self>;

    fn encode(&self) -> Bytes {
        let mut writer = Writer::default();
        self.write(&mut writer);
        writer.finish()
    }

    fn decode(blob: &Bytes) -> Option<Self> {
        let mut reader = Reader::new(blob)?;
        Self::read(&mut reader).filter(|_| reader.fields.is_empty())
    }
}

#[derive(Default)]
pub(super) struct Writer<'a> {
    fields: SmallVec<[u8; 32]>,
    values: SmallVec<[&'a [u8]; 2]>,
}

impl<'a> Writer<'a> {
    pub fn number(&mut self, number: u64) {
        put_number(number, |byte| self.fields.push(byte));
    }

    pub fn processes(&mut self, set: ProcessSet) {
        self.number(set.iter().map(|process| 1 << process.index()).sum());
    }

    pub fn value(&mut self, value: &'a [u8]) {
        let same = |held: &&[u8]| std::ptr::eq(*held, value) || *held == value;
        let index = self.values.iter().position(same).unwrap_or_else(|| {
            self.values.push(value);
            self.values.len() - 1
        });
        self.number(index as u64 + 1);
    }

    pub fn optional_value(&mut self, value: &'a Option<Bytes>) {
        match value {
            Some(value) => self.value(value),
            None => self.number(0),
        }
    }

    fn finish(self) -> Bytes {
        let (first, others) = self.values.split_first().map_or((&[][..], &[][..]), |(a, b)| (a, b));
        let with_length = |bytes: &[u8]| number_size(bytes.len()) + bytes.len();
        // With the exact size, this is the blob's only allocation.
        let mut blob = BytesMut::with_capacity(
            with_length(&self.fields)
                + number_size(others.len())
                + others.iter().map(|value| with_length(value)).sum::<usize>()
                + first.len(),
        );
        put_number(self.fields.len() as u64, |byte| blob.put_u8(byte));
        blob.put_slice(&self.fields);
        put_number(others.len() as u64, |byte| blob.put_u8(byte));
        for value in others {
            put_number(value.len() as u64, |byte| blob.put_u8(byte));
            blob.put_slice(value);
        }
        blob.put_slice(first);
        blob.freeze()
    }
}

/// Hands out values as slices of the blob, so that reading copies none.
pub(super) struct Reader<'a> {
    blob: &'a Bytes,
    fields: &'a [u8],
    values: SmallVec<[&'a [u8]; 2]>,
}

impl<'a> Reader<'a> {
    pub fn new(blob: &'a Bytes) -> Option<Self> {
        let mut rest = &blob[..];
        let fields = take_with_length(&mut rest)?;
        // Every value is some process's input.
        let others = take_number(&mut rest).filter(|&others| others < MAX_MEMBERS as u64)?;
        let mut values = SmallVec::new();
        for _ in 0..others {
            values.push(take_with_length(&mut rest)?);
        }
        values.insert(0, rest);
        Some(Self { blob, fields, values })
    }

    pub fn number(&mut self) -> Option<u64> {
        take_number(&mut self.fields)
    }

    pub fn round(&mut self) -> Option<u64> {
        self.number().filter(|round| (1..=MAX_ROUND).contains(round))
    }

    pub fn processes(&mut self) -> Option<ProcessSet> {
        let bits = self.number().filter(|bits| bits >> MAX_MEMBERS == 0)?;
        Some(ProcessId::all(MAX_MEMBERS as u32).filter(|id| bits >> id.index() & 1 == 1).collect())
    }

    pub fn value(&mut self) -> Option<Bytes> {
        self.optional_value()?
    }

    pub fn optional_value(&mut self) -> Option<Option<Bytes>> {
        match usize::try_from(self.number()?).ok()? {
            0 => Some(None),
            number => Some(Some(self.blob.slice_ref(self.values.get(number - 1)?))),
        }
    }
}

fn number_size(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

fn put_number(mut number: u64, mut put: impl FnMut(u8)) {
    while number >= 0x80 {
        put(number as u8 | 0x80);
        number >>= 7;
    }
    put(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    // Nine bytes hold 63 bits, which is enough for every field.
    for shift in (0..63).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn take_with_length<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(bytes)?).ok()?;
    bytes.split_off(..length)
}
