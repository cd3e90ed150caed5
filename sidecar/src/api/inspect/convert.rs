//! From the core's inspections to the messages of `inspect.proto`.

use std::collections::HashMap;

use bytes::Bytes;
use yolmt_core::{
    Name,
    algorithm::{Blob, Shown},
    chain::{KeyState, Kind, Version},
    inspection::{Inspection, OpenDetails, OpenInstance, PeerDetails, Phase},
};
use yolmt_proto::inspect;

/// What the algorithm has said of each state and message. It is empty unless an admin asks.
pub type Texts = HashMap<Blob, Option<String>>;

/// The states and messages that an inspection shows.
pub fn blobs(inspection: &Inspection) -> Vec<Blob> {
    let Phase::Open(open) = &inspection.phase else { return Vec::new() };
    state(open).into_iter().chain(open.peers.iter().flat_map(messages)).collect()
}

fn state(open: &OpenDetails) -> Option<Blob> {
    open.state.clone().map(Blob::State)
}

fn messages(peer: &PeerDetails) -> impl Iterator<Item = Blob> {
    peer.unacknowledged.iter().map(|message| Blob::Message(message.payload.clone()))
}

pub fn inspection(found: &Inspection, shows_values: bool, texts: &Texts) -> inspect::Inspection {
    let (kind, version) = kind_and_version(&found.name);
    let mut wire =
        inspect::Inspection { kind: kind.into(), awaited: found.is_awaited, ..Default::default() };
    let (phase, version, value) = match &found.phase {
        Phase::Unknown => (inspect::Phase::Unknown, 0, None),
        Phase::Open(open) => {
            wire.open = Some(details(open, texts));
            (inspect::Phase::Open, version, Some(&open.input))
        }
        Phase::Closing => (inspect::Phase::Closing, version, None),
        Phase::Decided(value) => (inspect::Phase::Decided, version, Some(value)),
        Phase::Retired(prefix) => {
            wire.retired_prefix = prefix.as_str().to_owned();
            (inspect::Phase::Retired, 0, None)
        }
    };
    match (value.filter(|_| shows_values), found.name.version()) {
        (Some(value), Some((chain, _))) => wire.version_text = version_text(chain.kind(), value),
        (value, _) => wire.value = value.cloned(),
    }
    inspect::Inspection { phase: phase.into(), version, ..wire }
}

pub fn open_instance(open: &OpenInstance) -> inspect::OpenInstance {
    let (kind, version) = kind_and_version(&open.name);
    inspect::OpenInstance {
        name: open.name.as_str().to_owned(),
        kind: kind.into(),
        version,
        age_ms: open.age_us / 1000,
        restored: open.is_restored,
        round: open.round,
        suspects: open.suspects.iter().map(|member| member.0).collect(),
        last_failure: open.last_failure.as_ref().map(|last| inspect::Failure {
            message: last.failure.to_string(),
            age_ms: last.age_us / 1000,
            count: last.count,
            persists: last.persists,
        }),
    }
}

fn details(open: &OpenDetails, texts: &Texts) -> inspect::OpenDetails {
    let described = |blob: Blob| inspect::Blob {
        size_bytes: blob.bytes().len() as u64,
        text: texts.get(&blob).cloned().flatten(),
    };
    let peer = |peer: &PeerDetails| inspect::Peer {
        id: peer.id.0,
        process: peer.process.0,
        started: peer.has_started,
        unacknowledged_count: peer.unacknowledged_count as u64,
        unacknowledged: messages(peer).map(described).collect(),
        waiting_count: peer.waiting_count as u64,
    };
    inspect::OpenDetails {
        instance: Some(open_instance(&open.summary)),
        process: open.process.0,
        stepping: open.is_stepping,
        state: state(open).map(described),
        peers: open.peers.iter().map(peer).collect(),
    }
}

fn kind_and_version(name: &Name) -> (inspect::Kind, u64) {
    match name.version().map(|(chain, number)| (chain.kind(), number)) {
        None => (inspect::Kind::Decision, 0),
        Some((Kind::Key, number)) => (inspect::Kind::Key, number),
        Some((Kind::Lock, number)) => (inspect::Kind::Lock, number),
        Some((Kind::Log, number)) => (inspect::Kind::Log, number),
    }
}

/// The state that a version gives its key, lock or log.
fn version_text(kind: Kind, value: &Bytes) -> String {
    let Ok(version) = Version::from_value(value) else { return Shown(value).to_string() };
    match (kind, version.key, version.grant) {
        (Kind::Key, Some(KeyState { revision, value: Some(value), .. }), _) => {
            format!("revision {revision}, value {}", Shown(&value))
        }
        (Kind::Key, ..) => "absent".into(),
        (Kind::Lock, _, Some(grant)) => {
            let (holder, token, value) = (&grant.holder, grant.token, Shown(&grant.value));
            format!("held by {holder:?}, token {token}, value {value}")
        }
        (Kind::Lock, ..) => "free".into(),
        (Kind::Log, ..) => {
            format!("first offset {}, next offset {}", version.first_offset, version.next_offset)
        }
    }
}
