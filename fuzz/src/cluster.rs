//! Three members that a script drives, damaging what they send and store.
//!
//! Random bytes would never pass a member's check of identities, so the damage is done to real
//! frames and records. A member may refuse, halt or even decide wrongly, but it must not panic.

use bytes::Bytes;
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use yolmt_core::{
    Config, Frame, Identity, InstanceRecord, Ledger, Member, MemberId, MemoryStore, Name, Pacing,
    Recovered, Request, RequestId,
    algorithm::{Algorithm, BUILT_IN_NAMES, built_in},
    codec,
};

const COUNT: u32 = 3;
const NAMES: [&str; 4] = ["a", "a/1", "a/2", "b"];

/// The members, their disks and what they have in common.
pub struct Cluster {
    members: Vec<Member>,
    stores: Vec<MemoryStore>,
    algorithm: &'static dyn Algorithm,
    pacing: Pacing,
    /// Makes every seed, identity and request differ from the others.
    counter: u64,
}

impl Cluster {
    /// Starts members with empty directories, and may let them join.
    pub fn start(script: &mut Unstructured) -> Result<Self> {
        let mut cluster = Self {
            members: Vec::new(),
            stores: Vec::new(),
            algorithm: built_in(script.choose(&BUILT_IN_NAMES)?).unwrap(),
            pacing: *script.choose(&[Pacing::Eager, Pacing::Lockstep])?,
            counter: 0,
        };
        for id in MemberId::all(COUNT) {
            let store = cluster.empty_store();
            let member = cluster.boot(id, store.recover()).unwrap();
            cluster.members.push(member);
            cluster.stores.push(store);
        }
        MemberId::all(COUNT).for_each(|id| cluster.connect(id));
        if !script.arbitrary::<bool>()? {
            (0..8).for_each(|_| cluster.exchange());
            assert!(cluster.stores.iter().all(|store| store.ledger().joined));
        }
        Ok(cluster)
    }

    /// Takes the script's next action.
    pub fn act(&mut self, script: &mut Unstructured) -> Result<()> {
        let id = MemberId(script.int_in_range(1..=COUNT)?);
        let peer = MemberId(script.int_in_range(1..=COUNT)?);
        match script.int_in_range(0..=9u8)? {
            0 => self.exchange(),
            1 => self.members[id.index()].handle_tick(),
            2 => self.members[id.index()].handle_disconnected(peer),
            3 => self.request(id, script)?,
            4 => self.restart(id, script)?,
            5 => {
                self.stores[id.index()] = self.empty_store();
                self.restart(id, script)?;
            }
            _ => {
                let mut bytes = self.take_frame(peer, id).map_or(vec![], |frame| frame.encode());
                damage(&mut bytes, script)?;
                if let Ok(frame) = Frame::decode(&bytes) {
                    self.members[id.index()].handle_frame(peer, frame, &self.stores[id.index()]);
                }
            }
        }
        self.work(id);
        Ok(())
    }

    fn fresh_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn empty_store(&mut self) -> MemoryStore {
        MemoryStore::new(Identity(u128::from(self.fresh_number()).to_le_bytes()), COUNT)
    }

    fn boot(&mut self, id: MemberId, recovered: Recovered) -> Option<Member> {
        let mut config = Config::new(id, COUNT, 1, self.fresh_number());
        // Short times and small buffers bring the rare paths within a short script's reach.
        config.pacing = self.pacing;
        (config.resend_after_ticks, config.patience_ticks) = (4, 6);
        (config.store_after_ticks, config.startup_grace_ticks) = (2, 2);
        (config.frame_bytes, config.recent_bytes) = (256, 512);
        Member::new(config, recovered).ok()
    }

    fn connect(&mut self, id: MemberId) {
        for peer in MemberId::all(COUNT) {
            for (from, to) in [(id, peer), (peer, id)] {
                let Ledger { identity, joined, .. } = *self.stores[to.index()].ledger();
                self.members[from.index()].handle_connected(to, identity, joined);
            }
        }
    }

    fn restart(&mut self, id: MemberId, script: &mut Unstructured) -> Result<()> {
        let mut recovered = self.stores[id.index()].recover();
        let mut bytes = codec::encode(&recovered.ledger);
        damage(&mut bytes, script)?;
        recovered.ledger = Ledger::decode(&bytes).unwrap_or(recovered.ledger);
        for (_, record) in &mut recovered.instances {
            let mut bytes = codec::encode(record);
            damage(&mut bytes, script)?;
            *record = InstanceRecord::decode(&bytes).unwrap_or_else(|_| record.clone());
        }
        let intact = self.stores[id.index()].recover();
        let member = self.boot(id, recovered).or_else(|| self.boot(id, intact));
        self.members[id.index()] = member.expect("a member can load what it wrote");
        self.connect(id);
        Ok(())
    }

    fn request(&mut self, id: MemberId, script: &mut Unstructured) -> Result<()> {
        let name = Name::new(script.choose(&NAMES)?).unwrap();
        let request = match script.int_in_range(0..=5u8)? {
            0 => Request::Await(name),
            1 => Request::Get(name),
            2 => Request::Retire(name),
            kind => Request::Propose { name, value: Bytes::from(vec![kind]), detach: kind == 3 },
        };
        let request_id = RequestId { call: self.fresh_number(), index: 0 };
        self.members[id.index()].handle_request(request_id, request, &self.stores[id.index()]);
        Ok(())
    }

    fn take_frame(&mut self, from: MemberId, to: MemberId) -> Option<Frame> {
        self.members[from.index()].poll_frame(to, &self.stores[from.index()])
    }

    /// One tick in which all goes well.
    fn exchange(&mut self) {
        for from in MemberId::all(COUNT) {
            self.members[from.index()].handle_tick();
            self.work(from);
            for to in MemberId::all(COUNT) {
                if let Some(frame) = self.take_frame(from, to) {
                    self.members[to.index()].handle_frame(from, frame, &self.stores[to.index()]);
                    self.work(to);
                }
            }
        }
    }

    fn work(&mut self, id: MemberId) {
        let (member, store) = (&mut self.members[id.index()], &mut self.stores[id.index()]);
        while let Some(inputs) = member.poll_steps() {
            member.handle_steps(inputs.iter().map(|input| self.algorithm.step(input)).collect());
        }
        if let Some(write) = member.poll_write() {
            let Ok(synced) = write.commit(|batch| {
                store.apply(batch);
                Ok::<_, std::convert::Infallible>(())
            });
            member.handle_synced(synced);
            store.sweep();
        }
        while member.poll_reply().is_some() || member.poll_notice().is_some() {}
        member.status();
    }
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
