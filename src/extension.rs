//! What members tell each other beyond a [`Frame`].
//!
//! A frame's encoding has no field tags and can never change. Its extension is protobuf: a
//! release may add fields under new tags, and earlier releases skip them. A peer of the first
//! release sends and reads no extension at all, so nothing in one may be needed for a decision.

use bytes::Bytes;
use prost::Message as _;

use crate::{
    Frame, Identity, MemberId,
    chain::ChainBody,
    codec::{DecodeError, require},
    limits::{MAX_FRAME_BYTES, MAX_MEMBERS},
};

/// What the process at a peer's address said of itself when it was dialled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hello {
    /// Its data directory.
    pub identity: Identity,
    /// Whether that directory has finished joining a cluster.
    pub joined: bool,
    /// Its [`Member::incarnation`](crate::Member::incarnation), if its frames are extended.
    pub incarnation: Option<u64>,
}

impl Hello {
    /// The hello of a process on the directory `identity`.
    pub fn new(identity: Identity, joined: bool, incarnation: Option<u64>) -> Self {
        Self { identity, joined, incarnation }
    }
}

/// A frame, with its extension if both ends of the link support that.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ExtendedFrame {
    /// What every release understands.
    pub frame: Frame,
    /// The rest.
    pub extension: Option<Extension>,
}

impl ExtendedFrame {
    /// Whether neither part has a body, so that it can wait for the recipient's next tick.
    pub fn is_heartbeat(&self) -> bool {
        self.frame.is_heartbeat() && !self.has_chain_body()
    }

    /// Whether it carries commands, reads or timers of chains, which may need a read of the disk.
    pub fn has_chain_body(&self) -> bool {
        let body = self.extension.as_ref().and_then(|extension| extension.chains.as_ref());
        body.is_some_and(|body| !body.is_empty())
    }
}

impl From<Frame> for ExtendedFrame {
    fn from(frame: Frame) -> Self {
        Self { frame, extension: None }
    }
}

/// The tagged fields that travel beside a frame.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Extension {
    /// The run of the process that sent it.
    pub(crate) incarnation: u64,
    /// The sender's tick count.
    pub(crate) tick: u64,
    /// The `tick` of the recipient's newest frame, while the sender hears the recipient.
    pub(crate) echo: Option<u64>,
    /// The last position of the log on the sender's disk.
    pub(crate) log_end: u64,
    /// Every gap in that log is explained by an entry at or before this position.
    pub(crate) last_retirement: u64,
    /// Whether the sender may still lack what a majority has.
    pub(crate) is_behind: bool,
    /// What the sender wants of the recipient's log.
    pub(crate) demand: Demand,
    /// For a recipient that is catching up from the sender: how the sender stands with the others.
    pub(crate) cursors: Vec<Cursors>,
    /// The places, among the frame's instances, of those whose steps fail at the sender, rising.
    pub(crate) failing: Vec<u32>,
    /// Unset if the sender's release has no keys, locks and logs.
    pub(crate) chains: Option<ChainBody>,
    /// Set while either end lacks the cluster's identity.
    pub(crate) cluster: Option<ClusterClaim>,
}

/// What a member has on disk of the cluster's identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClusterClaim {
    Has(Identity),
    /// It has none, and this is the digest of its view.
    NoneIn(Identity),
}

/// What a member wants of a peer's log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Demand {
    /// Every entry, as it is written.
    #[default]
    Follow = 0,
    /// No backlog for now, since another peer may be sending the same entries.
    Pause = 1,
    /// The backlog, and the peer's [`Cursors`].
    Backlog = 2,
}

/// How far the sender and a third member hold each other's logs.
///
/// To hold a log up to a position is to have on disk, for each of its entries up to there, that
/// entry or a retirement that covers it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cursors {
    pub member: MemberId,
    /// The third member's directory, of which both positions speak.
    pub identity: Identity,
    /// How far the sender holds the third member's log, if that may be taken over.
    pub copied: Option<u64>,
    /// How far the third member holds the sender's log, if that may be relied on.
    pub confirmed: Option<u64>,
}

/// An [`Extension`] on the wire. A tag is never used again for anything else.
#[derive(prost::Message)]
struct WireExtension {
    #[prost(fixed64, tag = "1")]
    incarnation: u64,
    #[prost(uint64, tag = "2")]
    tick: u64,
    #[prost(uint64, optional, tag = "3")]
    echo: Option<u64>,
    #[prost(uint64, tag = "4")]
    log_end: u64,
    #[prost(uint64, tag = "5")]
    last_retirement: u64,
    #[prost(bool, tag = "6")]
    is_behind: bool,
    #[prost(uint32, tag = "7")]
    demand: u32,
    #[prost(message, repeated, tag = "8")]
    cursors: Vec<WireCursors>,
    #[prost(uint32, repeated, tag = "9")]
    failing: Vec<u32>,
    #[prost(message, optional, tag = "10")]
    chains: Option<ChainBody>,
    #[prost(oneof = "WireClusterClaim", tags = "11, 12")]
    cluster: Option<WireClusterClaim>,
}

#[derive(prost::Oneof)]
enum WireClusterClaim {
    #[prost(bytes = "bytes", tag = "11")]
    Has(Bytes),
    #[prost(bytes = "bytes", tag = "12")]
    NoneIn(Bytes),
}

#[derive(prost::Message)]
struct WireCursors {
    #[prost(uint32, tag = "1")]
    member: u32,
    #[prost(bytes = "bytes", tag = "2")]
    identity: Bytes,
    #[prost(uint64, optional, tag = "3")]
    copied: Option<u64>,
    #[prost(uint64, optional, tag = "4")]
    confirmed: Option<u64>,
}

impl Extension {
    /// The longest encoded extension.
    pub const MAX_BYTES: usize = MAX_FRAME_BYTES / 4;

    /// The extension's bytes on the wire.
    pub fn encode(&self) -> Vec<u8> {
        let cursors = self.cursors.iter().map(|cursors| WireCursors {
            member: cursors.member.0,
            identity: bytes_of(cursors.identity),
            copied: cursors.copied,
            confirmed: cursors.confirmed,
        });
        let wire = WireExtension {
            incarnation: self.incarnation,
            tick: self.tick,
            echo: self.echo,
            log_end: self.log_end,
            last_retirement: self.last_retirement,
            is_behind: self.is_behind,
            demand: self.demand as u32,
            cursors: cursors.collect(),
            failing: self.failing.clone(),
            chains: self.chains.clone(),
            cluster: self.cluster.map(|claim| match claim {
                ClusterClaim::Has(id) => WireClusterClaim::Has(bytes_of(id)),
                ClusterClaim::NoneIn(view) => WireClusterClaim::NoneIn(bytes_of(view)),
            }),
        };
        wire.encode_to_vec()
    }

    /// Reads an extension and checks its limits. It skips the fields of later releases.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        require(bytes.len() <= Self::MAX_BYTES, "the extension is too long")?;
        let wire = WireExtension::decode(bytes)
            .map_err(|_| DecodeError::Invalid("the extension is not protobuf"))?;
        require(wire.cursors.len() < MAX_MEMBERS, "the extension has too many cursors")?;
        require(wire.failing.is_sorted(), "the failing instances are out of order")?;
        wire.chains.iter().try_for_each(ChainBody::validate)?;
        let cursors = wire.cursors.into_iter().map(|wire| {
            Ok(Cursors {
                member: MemberId(wire.member),
                identity: identity_of(&wire.identity)?,
                copied: wire.copied,
                confirmed: wire.confirmed,
            })
        });
        Ok(Self {
            incarnation: wire.incarnation,
            tick: wire.tick,
            echo: wire.echo,
            log_end: wire.log_end,
            last_retirement: wire.last_retirement,
            is_behind: wire.is_behind,
            // Sending the log is never wrong, whatever a later release may ask for.
            demand: match wire.demand {
                1 => Demand::Pause,
                2 => Demand::Backlog,
                _ => Demand::Follow,
            },
            cursors: cursors.collect::<Result<_, DecodeError>>()?,
            failing: wire.failing,
            chains: wire.chains,
            cluster: match wire.cluster {
                Some(WireClusterClaim::Has(id)) => Some(ClusterClaim::Has(identity_of(&id)?)),
                Some(WireClusterClaim::NoneIn(view)) => {
                    Some(ClusterClaim::NoneIn(identity_of(&view)?))
                }
                None => None,
            },
        })
    }
}

fn bytes_of(identity: Identity) -> Bytes {
    Bytes::copy_from_slice(&identity.0)
}

fn identity_of(bytes: &[u8]) -> Result<Identity, DecodeError> {
    bytes.try_into().map(Identity).map_err(|_| DecodeError::Invalid("an identity is cut"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PINNED: &[u8] = b"\x09\x01\0\0\0\0\0\0\0\x10\x02\x18\0\x20\x04\x28\x03\x30\x01\x38\x02\
        \x42\x18\x08\x03\x12\x10iiiiiiiiiiiiiiii\x18\x05\x20\x06\x4a\x02\0\x07\
        \x5a\x10iiiiiiiiiiiiiiii";

    fn example() -> Extension {
        let identity = Identity([b'i'; 16]);
        Extension {
            incarnation: 1,
            tick: 2,
            echo: Some(0),
            log_end: 4,
            last_retirement: 3,
            is_behind: true,
            demand: Demand::Backlog,
            cursors: vec![Cursors {
                member: MemberId(3),
                identity,
                copied: Some(5),
                confirmed: Some(6),
            }],
            failing: vec![0, 7],
            chains: None,
            cluster: Some(ClusterClaim::Has(identity)),
        }
    }

    #[test]
    fn the_tags_are_pinned() {
        assert_eq!(example().encode(), PINNED);
        assert_eq!(Extension::decode(PINNED), Ok(example()));
    }

    #[test]
    fn the_fields_of_a_later_release_are_skipped() {
        let later = [b"\xa0\x06\x2a", PINNED, b"\xaa\x06\x03new"].concat();
        assert_eq!(Extension::decode(&later), Ok(example()));
    }
}
