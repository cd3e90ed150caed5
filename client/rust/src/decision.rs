//! What listings and watches return.

use bytes::Bytes;
use yolmt_proto::v1;

/// An instance and its decided value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// The instance's name.
    pub instance: String,
    /// Its value, which never changes.
    pub value: Bytes,
}

pub(crate) fn decisions(wire: Vec<v1::Decision>) -> Vec<Decision> {
    wire.into_iter().map(|it| Decision { instance: it.instance, value: it.value }).collect()
}
