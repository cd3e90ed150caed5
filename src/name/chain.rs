//! Which key, lock or log.

use std::fmt;

use super::Name;
use crate::codec::DecodeError;

/// The name spaces beside that of decisions. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Kind {
    /// A value that changes.
    Key = 1,
    /// A lock that expires.
    Lock = 2,
    /// An ordered log.
    Log = 3,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::Key, Self::Lock, Self::Log];

    /// The kind with this stored number.
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| *kind as u8 == byte)
    }

    /// The word for it in messages and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Lock => "lock",
            Self::Log => "log",
        }
    }
}

/// A key, a lock or a log.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Chain {
    kind: Kind,
    name: Name,
}

impl Chain {
    /// The chain of this kind that clients call `name`.
    pub fn new(kind: Kind, name: Name) -> Self {
        match name.version() {
            Some((chain, _)) => Self { kind, name: chain.name.clone() },
            None => Self { kind, name },
        }
    }

    /// Its kind's number, and then its name.
    pub fn encode(&self) -> Vec<u8> {
        [&[self.kind as u8], self.name.as_bytes()].concat()
    }

    /// Reads what [`encode`](Self::encode) writes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let decoded = bytes.split_first().and_then(|(kind, text)| {
            let name = Name::new(str::from_utf8(text).ok()?).ok()?;
            Some(Self { kind: Kind::from_byte(*kind)?, name })
        });
        decoded.ok_or(DecodeError::Invalid("a chain's name is impossible"))
    }

    /// Its name space.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// What clients call it.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The name of the instance that decides version `number`.
    pub fn version(&self, number: u64) -> Name {
        Name::of_version(self.clone(), number)
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {:?}", self.kind.as_str(), self.name)
    }
}
