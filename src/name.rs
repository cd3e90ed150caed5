//! Instance names and prefixes.

use std::{borrow::Borrow, fmt, ops::Deref, sync::Arc};

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::limits::MAX_NAME_BYTES;

/// An instance's name, or a prefix of names: 1 to 1,024 bytes of UTF-8. Cheap to clone.
///
/// It has no `Display`, and `Debug` escapes control characters, so a name is harmless in logs.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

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
            Ok(Self(text.into()))
        } else {
            Err(NameError { length: text.len() })
        }
    }

    pub(crate) fn map<V>(seed: u64) -> NameMap<V> {
        IndexMap::with_hasher(FixedState::with_seed(seed))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(<&str>::deserialize(deserializer)?).map_err(de::Error::custom)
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
    fn debug_output_holds_no_control_character() {
        let name = Name::new("a\n\x1b[2J\u{202e}").unwrap();
        assert_eq!(format!("{name:?}"), r#""a\n\u{1b}[2J\u{202e}""#);
    }
}
