//! Instance names and prefixes.

mod chain;

use std::{
    borrow::{Borrow, Cow},
    fmt,
    hash::{Hash, Hasher},
    ops::Deref,
    sync::Arc,
};

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smol_str::SmolStr;

pub use self::chain::{Chain, Kind};
use crate::{
    codec::{DecodeError, require},
    limits::{MAX_INPUT_BYTES, MAX_NAME_BYTES, MAX_VALUE_BYTES},
};

/// The first byte of a version's encoded name. UTF-8 never holds it.
const VERSION_MARKER: u8 = 0xff;

/// An instance's name, or a prefix of names: 1 to 1,024 bytes of UTF-8. Cheap to clone.
///
/// It has no `Display`, and `Debug` escapes control characters, so a name is harmless in logs.
///
/// The [version](Self::version) of a key, a lock or a log is an instance too. Its name equals no
/// name that a client can give, but its text is that of its chain. So a retired prefix covers it,
/// and all versions of a chain have the same [`Rotation`](crate::Rotation).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(Form);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Form {
    /// A short text lies in place, which saves each look-up a cache miss.
    Text(SmolStr),
    Version(Arc<(Chain, u64)>),
}

/// A hash map whose order of iteration depends on what was done to it, never on the hashes.
pub(crate) type NameMap<V> = IndexMap<Name, V, FixedState>;

/// Why a text is not a [`Name`]. The message reads well after "instance name" or "prefix".
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("is {length} bytes long, but must be 1 to {MAX_NAME_BYTES} bytes of UTF-8")]
pub struct NameError {
    /// The length of the refused text, in bytes.
    pub length: usize,
}

impl Name {
    /// Checks the length of `text`.
    pub fn new(text: &str) -> Result<Self, NameError> {
        if (1..=MAX_NAME_BYTES).contains(&text.len()) {
            Ok(Self(Form::Text(text.into())))
        } else {
            Err(NameError { length: text.len() })
        }
    }

    pub(crate) fn map<V>(seed: u64) -> NameMap<V> {
        IndexMap::with_hasher(FixedState::with_seed(seed))
    }

    pub(crate) fn of_version(chain: Chain, number: u64) -> Self {
        Self(Form::Version(Arc::new((chain, number))))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Form::Text(text) => text.as_str(),
            Form::Version(version) => version.0.name(),
        }
    }

    /// The chain and the number, if this is the name of a version.
    pub fn version(&self) -> Option<(&Chain, u64)> {
        match &self.0 {
            Form::Text(_) => None,
            Form::Version(version) => Some((&version.0, version.1)),
        }
    }

    /// The longest input and decision of this instance.
    pub(crate) fn max_value_bytes(&self) -> usize {
        if self.version().is_some() { MAX_INPUT_BYTES } else { MAX_VALUE_BYTES }
    }

    /// What frames and records hold: the text, or the marker, the chain and the number.
    pub fn encoded(&self) -> Cow<'_, [u8]> {
        match self.version() {
            None => self.as_bytes().into(),
            Some((chain, number)) => {
                let start = [VERSION_MARKER, chain.kind() as u8];
                [&start, chain.name().as_bytes(), &number.to_be_bytes()].concat().into()
            }
        }
    }

    fn decode_version(bytes: &[u8]) -> Result<Self, DecodeError> {
        let cut = DecodeError::Invalid("a version's name is cut");
        let (chain, number) = bytes.split_last_chunk().ok_or(cut)?;
        let number = u64::from_be_bytes(*number);
        require((1..u64::MAX / 2).contains(&number), "a version's number is impossible")?;
        Ok(Chain::decode(chain)?.version(number))
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

/// Only a collection without the names of versions can be searched by text.
impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match &self.0 {
            Form::Text(text) => text.hash(hasher),
            Form::Version(version) => version.hash(hasher),
        }
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.version() {
            None => self.as_str().fmt(formatter),
            Some((chain, number)) => write!(formatter, "version {number} of {chain:?}"),
        }
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Form::Text(text) => serializer.serialize_str(text),
            Form::Version(_) => serializer.serialize_bytes(&self.encoded()),
        }
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return Self::new(<&str>::deserialize(deserializer)?).map_err(de::Error::custom);
        }
        match <&[u8]>::deserialize(deserializer)? {
            [VERSION_MARKER, rest @ ..] => Self::decode_version(rest).map_err(de::Error::custom),
            text => Self::new(str::from_utf8(text).map_err(de::Error::custom)?)
                .map_err(de::Error::custom),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn length_is_counted_in_bytes() {
        assert_eq!(Name::new(""), Err(NameError { length: 0 }));
        assert!(Name::new(&"é".repeat(512)).is_ok());
        assert_eq!(Name::new(&"é".repeat(513)), Err(NameError { length: 1026 }));
    }

    #[test]
    fn a_version_has_its_chains_text_and_an_encoding_that_no_text_has() {
        let name = Name::new("a").unwrap();
        let version = Chain::new(Kind::Lock, name.clone()).version(7);
        assert!(version != name && version.as_str() == "a");
        let encoded = crate::codec::encode(&version);
        assert_eq!(encoded, b"\x0b\xff\x02a\0\0\0\0\0\0\0\x07");
        assert_eq!(crate::codec::decode(&encoded), Ok(version));
        assert_eq!(size_of::<Name>(), size_of::<String>());
    }

    #[test]
    fn debug_output_holds_no_control_character() {
        let name = Name::new("a\n\x1b[2J\u{202e}").unwrap();
        assert_eq!(format!("{name:?}"), r#""a\n\u{1b}[2J\u{202e}""#);
    }
}
