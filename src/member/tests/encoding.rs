//! Frames and records: their bytes are pinned, and no damage to them panics a member.

use proptest::prelude::*;

use super::*;
use crate::codec::encode;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A cluster in which member 1 has a decision, a retirement, an open instance and a read to tell
/// member 2 of, and the frame that does.
fn busy_cluster() -> (Cluster, ExtendedFrame) {
    let mut cluster = Cluster::new(3);
    cluster.cuts.push((1, 2));
    cluster.propose(1, &cluster.name_led_by(3, "done"), "v");
    cluster.request(1, Request::Retire(name("old/")));
    cluster.run(2);
    // Otherwise member 2 would be left out of the instance.
    cluster.member(1).handle_disconnected(MemberId(3));
    cluster.propose(1, &cluster.name_led_by(1, "open"), "input");
    cluster.request(1, Request::Get(name("read")));
    cluster.work(1);
    cluster.connect(1);
    let frame = cluster.frame(1, 2).unwrap();
    cluster.cuts.clear();
    (cluster, frame)
}

fn damage(bytes: &[u8], changes: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (index, byte) in changes {
        *index.get_mut(&mut bytes) = *byte;
    }
    bytes
}

fn changes() -> impl Strategy<Value = Vec<(prop::sample::Index, u8)>> {
    prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![0..4_u8, any::<u8>()]), 1..4)
}

#[test]
fn the_rotation_of_format_1_is_pinned() {
    let first = |text| Rotation::of(&name(text), 5).member(ProcessId(1)).0;
    assert_eq!(["a", "jobs/81", "term/12", "é", "tx/7f"].map(first), [5, 4, 1, 1, 3]);
}

#[test]
fn the_bytes_of_protocol_1_are_pinned() {
    let bytes = concat!(
        "0101010101010101010101010101010101020202020202020202020202020202020304",
        "0101000000000105ac0202040006070100010808080808080808080808080808080809",
        "010102010101720100016401760101700201010101026d76020002010a0171010b01",
    );
    let frame = Frame {
        identity: Identity([1; 16]),
        recipient: Some(Identity([2; 16])),
        mark: WriteId { epoch: 3, step: 4 },
        lineage: Some(WriteHistory::default()),
        seen: Some(WriteId { epoch: 5, step: 300 }),
        standing: VotingState::Voting,
        suspects: [MemberId(3)].into_iter().collect(),
        unheard: MemberSet::EMPTY,
        open_instances: 6,
        copied: 7,
        verdict: Some(frame::JoinReply::Welcome { view: vec![Identity([8; 16])], through: 9 }),
        body: frame::Body {
            span: Some(frame::LogRange {
                after: 1,
                through: 2,
                facts: vec![EntryPayload::Retirement(name("r"))],
            }),
            answers: vec![EntryPayload::Decision { name: name("d"), value: "v".into() }],
            parcels: vec![frame::InstanceMessages {
                name: name("p"),
                input: frame::Input::Suffix(1),
                awaited: true,
                messages: [frame::Message { number: 1, payload: "mv".into() }].into(),
                acknowledgements: [0, 2].into(),
            }],
            questions: vec![frame::ReadProbe { id: 10, name: name("q") }],
            findings: vec![frame::ReadProbeReply { id: 11, started: true }],
        },
    };
    assert_eq!(hex(&frame.encode()), bytes);
    assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
}

#[test]
fn a_value_is_stored_once_in_a_record_and_sent_once_in_a_frame() {
    let (cluster, frame) = busy_cluster();
    let record = cluster.store(1).open().values().next().unwrap().clone();
    let copies = |bytes: Vec<u8>| bytes.windows(5).filter(|window| window == b"input").count();
    assert_eq!((copies(encode(&record)), copies(frame.frame.encode())), (1, 1));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn noise_is_refused_or_survives_a_round_trip(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        if let Ok(frame) = Frame::decode(&bytes) {
            prop_assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
        }
        if let Ok(state) = HardState::decode(&bytes) {
            prop_assert_eq!(HardState::decode(&encode(&state)), Ok(state));
        }
        if let Ok(record) = InstanceRecord::decode(&bytes) {
            prop_assert_eq!(InstanceRecord::decode(&encode(&record)), Ok(record));
        }
        if let Ok(entries) = LogEntry::decode_all(&bytes) {
            prop_assert!(LogEntry::find_decision(&bytes, "x").is_ok());
            prop_assert_eq!(LogEntry::decode_all(&encode(&entries)), Ok(entries));
        }
    }

    #[test]
    fn a_damaged_frame_never_panics_a_member(changes in changes(), hits_extension in any::<bool>()) {
        let (mut cluster, ExtendedFrame { frame, extension }) = busy_cluster();
        cluster.stop_checking();
        let before = cluster.store(2).decisions().clone();
        let damaged = match extension.as_ref().filter(|_| hits_extension) {
            Some(extension) => Extension::decode(&damage(&extension.encode(), &changes))
                .map(|extension| ExtendedFrame { frame, extension: Some(extension) }),
            None => Frame::decode(&damage(&frame.encode(), &changes))
                .map(|frame| ExtendedFrame { frame, extension }),
        };
        if let Ok(frame) = damaged {
            cluster.deliver(1, 2, frame);
            cluster.run(12);
        }
        let after = cluster.store(2).decisions();
        prop_assert!(before.iter().all(|(name, value)| after[name] == value));
    }

    #[test]
    fn damaged_records_never_panic_a_member(changes in changes(), hits_hard_state in any::<bool>()) {
        let (mut cluster, _) = busy_cluster();
        let mut recovered = cluster.store(1).recover();
        let decoded = if hits_hard_state {
            HardState::decode(&damage(&encode(&recovered.ledger), &changes)).map(|state| recovered.ledger = state)
        } else {
            let record = &mut recovered.instances[0].1;
            InstanceRecord::decode(&damage(&encode(record), &changes)).map(|damaged| *record = damaged)
        };
        cluster.stop_checking();
        cluster.restart_with(1, |config, intact| {
            let damaged = decoded.and_then(|()| Member::new(config.clone(), recovered));
            damaged.or_else(|_| Member::new(config, intact))
        });
        cluster.run(12);
        let call = cluster.propose(2, &name("afterwards"), "v");
        cluster.kill(1);
        cluster.run(12);
        let is_halted = cluster.members().any(|member| member.halted().is_some());
        prop_assert!(is_halted || cluster.reply(call) == decided("v"));
    }
}
