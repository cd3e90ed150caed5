//! What the fuzz targets share.

pub mod script;

use std::fmt::Debug;

use serde::Serialize;
use yolmt_core::codec::{self, DecodeError};

/// Decodes `bytes`. Whatever is accepted must survive being encoded and decoded again.
pub fn round_trip<T>(bytes: &[u8], decode: fn(&[u8]) -> Result<T, DecodeError>)
where
    T: Serialize + PartialEq + Debug,
{
    if let Ok(value) = decode(bytes) {
        assert_eq!(decode(&codec::encode(&value)), Ok(value));
    }
}
