//! Three members that a script drives, damaging what they send and store.
//!
//! Random bytes would never pass a member's check of identities, so the damage is done to real
//! frames and records. A member may refuse, halt or even decide wrongly, but it must not panic.

use bytes::Bytes;
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use yolmt_core::{
    Config, ExtendedFrame, Extension, Frame, HardState, InstanceRecord, Member, MemberId, Name,
    Pacing, Request,
    algorithm::{BUILT_IN_NAMES, built_in},
    chain::{Acquire, Append, Chain, ChainRequest, Command, Delete, Kind, Operation, Put},
    codec::{self, DecodeError},
    sim::ScriptedCluster,
};

const COUNT: u32 = 3;
const NAMES: [&str; 4] = ["a", "a/1", "a/2", "b"];

/// Starts members with empty directories, and may let them join.
pub fn start(script: &mut Unstructured) -> Result<ScriptedCluster> {
    let mut config = Config::new(MemberId(1), COUNT, 1, 1);
    config.pacing = *script.choose(&[Pacing::Eager, Pacing::Lockstep])?;
    // Short times and small buffers bring the rare paths within a short script's reach.
    (config.resend_after_ticks, config.patience_ticks) = (4, 6);
    (config.store_after_ticks, config.startup_grace_ticks) = (2, 2);
    (config.frame_bytes, config.recent_bytes) = (256, 512);
    let algorithm = built_in(script.choose(&BUILT_IN_NAMES)?).unwrap();
    let mut cluster = ScriptedCluster::first_start(config, algorithm);
    cluster.stop_checking();
    if !script.arbitrary::<bool>()? {
        cluster.run(10);
        assert!(cluster.ids().all(|id| cluster.store(id).hard_state().joined));
    }
    Ok(cluster)
}

/// Takes the script's next action.
pub fn act(cluster: &mut ScriptedCluster, script: &mut Unstructured) -> Result<()> {
    let (id, peer) = (script.int_in_range(1..=COUNT)?, script.int_in_range(1..=COUNT)?);
    match script.int_in_range(0..=13u8)? {
        0 => exchange(cluster),
        1 => cluster.member(id).handle_tick(),
        2 => cluster.member(id).handle_disconnected(MemberId(peer)),
        3 => _ = cluster.request(id, request(script)?),
        4 => restart(cluster, id, script)?,
        5 => {
            cluster.wipe(id);
            restart(cluster, id, script)?;
        }
        6 => cluster.store_mut(id).sweep(),
        7 | 8 => _ = cluster.request_of_chain(id, chain_request(script)?),
        9 => cluster.pass_time(*script.choose(&[10_000, 300_000, 100_000_000])?),
        _ => {
            if let Some(ExtendedFrame { frame, extension }) = cluster.frame(peer, id) {
                let bytes = extension.as_ref().map_or_else(Vec::new, Extension::encode);
                let extension = damaged(bytes, Extension::decode, script)?;
                if let Some(frame) = damaged(frame.encode(), Frame::decode, script)? {
                    cluster.deliver(peer, id, ExtendedFrame { frame, extension });
                }
            }
        }
    }
    cluster.work(id);
    cluster.member(id).status();
    cluster.forget();
    Ok(())
}

/// One tick, with one frame on each link. Damaged members may never fall silent.
fn exchange(cluster: &mut ScriptedCluster) {
    for from in cluster.ids() {
        cluster.member(from).handle_tick();
        cluster.work(from);
        for to in cluster.ids() {
            if let Some(frame) = cluster.frame(from, to) {
                cluster.deliver(from, to, frame);
                cluster.work(to);
            }
        }
    }
}

fn restart(cluster: &mut ScriptedCluster, id: u32, script: &mut Unstructured) -> Result<()> {
    let mut stored = cluster.store(id).recover();
    let hard_state = damaged(codec::encode(&stored.ledger), HardState::decode, script)?;
    stored.ledger = hard_state.unwrap_or(stored.ledger);
    for (_, record) in &mut stored.instances {
        if let Some(other) = damaged(codec::encode(record), InstanceRecord::decode, script)? {
            *record = other;
        }
    }
    cluster.restart_with(id, |config, intact| {
        Member::new(config.clone(), stored).or_else(|_| Member::new(config, intact))
    });
    Ok(())
}

fn request(script: &mut Unstructured) -> Result<Request> {
    let name = Name::new(script.choose(&NAMES)?).unwrap();
    Ok(match script.int_in_range(0..=5u8)? {
        0 => Request::Await(name),
        1 => Request::Get(name),
        2 => Request::Retire(name),
        kind => Request::Propose { name, value: Bytes::from(vec![kind]), detach: kind == 3 },
    })
}

fn chain_request(script: &mut Unstructured) -> Result<ChainRequest> {
    let name = Name::new(script.choose(&NAMES[..2])?).unwrap();
    let (number, flag) = (script.int_in_range(0..=3u64)?, script.arbitrary::<bool>()?);
    let (value, expected) = (Bytes::from(number.to_string()), flag.then_some(number));
    let operation = match script.int_in_range(0..=7u8)? {
        0 => return Ok(ChainRequest::Read(Chain::new(*script.choose(&Kind::ALL)?, name))),
        1 => Operation::Put(Put { value, expected_revision: expected, ttl_ms: number as u32 }),
        2 => Operation::Delete(Delete { expected_revision: expected }),
        3 => Operation::Acquire(Acquire {
            holder: number.to_string(),
            ttl_ms: 500,
            value,
            wait: flag,
        }),
        4 => Operation::Renew(number),
        5 => Operation::Release(number),
        6 => Operation::Append(Append { entries: vec![value], expected_offset: expected }),
        _ => Operation::Trim(number),
    };
    let request_id = Bytes::from(vec![0; script.int_in_range(0..=2)?]);
    Ok(ChainRequest::Write(name, Command::new(operation, request_id, 0)))
}

/// What `bytes` decode to after some damage, if anything.
fn damaged<T>(
    mut bytes: Vec<u8>,
    decode: fn(&[u8]) -> std::result::Result<T, DecodeError>,
    script: &mut Unstructured,
) -> Result<Option<T>> {
    damage(&mut bytes, script)?;
    Ok(decode(&bytes).ok())
}

/// Makes up to three edits. Numbers are varints, so one kind of edit plants an extreme one.
fn damage(bytes: &mut Vec<u8>, script: &mut Unstructured) -> Result<()> {
    for _ in 0..script.int_in_range(0..=3u8)? {
        let start = script.int_in_range(0..=bytes.len())?;
        let replacement = match script.int_in_range(0..=3u8)? {
            0 => codec::encode(&((u64::MAX >> (script.arbitrary::<u8>()? % 2)) - 1)),
            1 => codec::encode(&u64::MAX),
            2 => vec![script.arbitrary()?],
            _ => {
                let length = script.int_in_range(0..=32)?;
                script.bytes(length)?.to_vec()
            }
        };
        bytes.splice(start..bytes.len().min(start + 1), replacement);
    }
    Ok(())
}
