//! Scenarios for a few members, driven by hand. The simulator covers the random schedules.

mod encoding;
mod joining;
mod requests;
mod resting;
mod slow;
mod sparing;
mod wrapper;

use std::collections::BTreeMap;

use crate::{
    algorithm::{Algorithm, StepInput, built_in},
    *,
};

struct Node {
    member: Member,
    store: MemoryStore,
    is_up: bool,
    /// While set, a write stays in flight.
    holds_writes: bool,
    write: Option<Write>,
    writes: usize,
    steps: Vec<StepInput>,
}

struct Cluster {
    algorithm: &'static dyn Algorithm,
    configure: fn(&mut Config),
    nodes: Vec<Node>,
    /// The links, as (from, to), that lose every frame.
    cuts: Vec<(u32, u32)>,
    replies: BTreeMap<u64, Result<Outcome, Rejection>>,
    /// Numbers requests, runs and directories.
    serial: u64,
    /// The bytes of all frames, and what their bodies carried.
    wire_bytes: usize,
    transcript: Vec<String>,
}

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn decided(value: &'static str) -> Option<Result<Outcome, Rejection>> {
    Some(Ok(Outcome::Decided(value.into())))
}

impl Cluster {
    fn new(count: u32) -> Self {
        Self::with(count, built_in("indulgent").unwrap(), |_| {})
    }

    /// A cluster whose members have all joined.
    fn with(count: u32, algorithm: &'static dyn Algorithm, configure: fn(&mut Config)) -> Self {
        let (nodes, cuts, replies, transcript) = Default::default();
        let mut cluster = Self {
            algorithm,
            configure,
            nodes,
            cuts,
            replies,
            serial: 0,
            wire_bytes: 0,
            transcript,
        };
        for id in 1..=count {
            let store = cluster.empty_store(count);
            let node = cluster.boot(id, store);
            cluster.nodes.push(node);
        }
        (1..=count).for_each(|id| cluster.connect(id));
        cluster.run(10);
        assert!(cluster.nodes.iter().all(|node| node.member.readiness().is_ok()));
        (cluster.wire_bytes, cluster.transcript) = Default::default();
        cluster
    }

    fn count(&self) -> u32 {
        self.nodes.len() as u32
    }

    fn node(&mut self, id: u32) -> &mut Node {
        &mut self.nodes[id as usize - 1]
    }

    /// A name whose process 1 is member `id`.
    fn name_led_by(&self, id: u32, prefix: &str) -> Name {
        let mut names = (0..).map(|index| name(&format!("{prefix}{index}")));
        names
            .find(|name| Rotation::of(name, self.count()).member(ProcessId(1)) == MemberId(id))
            .unwrap()
    }

    fn empty_store(&mut self, count: u32) -> MemoryStore {
        self.serial += 1;
        MemoryStore::new(Identity(u128::from(self.serial).to_be_bytes()), count)
    }

    fn boot(&mut self, id: u32, store: MemoryStore) -> Node {
        self.serial += 1;
        let count = store.ledger().peers.len() as u32;
        let mut config = Config::new(MemberId(id), count, (count - 1) / 2, self.serial);
        (self.configure)(&mut config);
        let member = Member::new(config, store.recover()).unwrap();
        Node {
            member,
            store,
            is_up: true,
            holds_writes: false,
            write: None,
            writes: 0,
            steps: Vec::new(),
        }
    }

    fn connect(&mut self, id: u32) {
        for other in (1..=self.count()).filter(|other| *other != id) {
            for (from, to) in [(id, other), (other, id)] {
                if self.node(to).is_up {
                    let Ledger { identity, joined, .. } = *self.node(to).store.ledger();
                    let hello =
                        Hello::new(identity, joined, Some(self.node(to).member.incarnation()));
                    self.node(from).member.handle_hello(MemberId(to), hello);
                }
            }
        }
    }

    fn kill(&mut self, id: u32) {
        self.node(id).is_up = false;
        self.nodes.iter_mut().for_each(|node| node.member.handle_disconnected(MemberId(id)));
    }

    fn start_on(&mut self, id: u32, store: MemoryStore) {
        self.kill(id);
        *self.node(id) = self.boot(id, store);
        self.connect(id);
    }

    fn restart(&mut self, id: u32) {
        let store = self.node(id).store.clone();
        self.start_on(id, store);
    }

    fn wipe(&mut self, id: u32) {
        let store = self.empty_store(self.count());
        self.start_on(id, store);
    }

    fn request(&mut self, id: u32, request: Request) -> u64 {
        self.serial += 1;
        let call = self.serial;
        let Node { member, store, .. } = self.node(id);
        member.handle_request(RequestId { call, index: 0 }, request, store);
        call
    }

    fn propose(&mut self, id: u32, name: &Name, value: &'static str) -> u64 {
        self.request(
            id,
            Request::Propose { name: name.clone(), value: value.into(), detach: false },
        )
    }

    fn reply(&self, call: u64) -> Option<Result<Outcome, Rejection>> {
        self.replies.get(&call).cloned()
    }

    /// Lets one member step and write until it has nothing left to do.
    fn work(&mut self, id: u32) {
        let (algorithm, node) = (self.algorithm, &mut self.nodes[id as usize - 1]);
        loop {
            while let Some(inputs) = node.member.poll_steps() {
                node.member
                    .handle_steps(inputs.iter().map(|input| algorithm.step(input)).collect());
                node.steps.extend(inputs);
            }
            node.write = node.write.take().or_else(|| node.member.poll_write());
            let Some(write) = node.write.take_if(|_| !node.holds_writes) else { break };
            node.store.apply(write.batch());
            node.writes += 1;
            self.transcript.push(format!("{id} syncs"));
            node.member.handle_synced(write.commit(|_| Ok::<_, ()>(())).unwrap());
        }
        while let Some(reply) = node.member.poll_reply() {
            self.transcript.push(format!("{id} replies"));
            assert!(
                self.replies.insert(reply.id.call, reply.result).is_none(),
                "a request has one reply"
            );
        }
    }

    fn frame(&mut self, from: u32, to: u32) -> Option<ExtendedFrame> {
        let Node { member, store, .. } = self.node(from);
        let extended = member.poll_extended_frame(MemberId(to), store)?;
        let bytes = extended.frame.encode();
        self.wire_bytes += bytes.len();
        Some(ExtendedFrame { frame: Frame::decode(&bytes).unwrap(), ..extended })
    }

    fn deliver(&mut self, from: u32, to: u32, extended: ExtendedFrame) {
        let frame = &extended.frame;
        for parcel in &frame.body.parcels {
            let numbers: Vec<u64> = parcel.messages.iter().map(|message| message.number).collect();
            self.transcript.push(format!(
                "{from} -> {to}: messages {numbers:?}, acks {:?}",
                parcel.acknowledgements
            ));
        }
        if frame.body.span.as_ref().is_some_and(|span| !span.facts.is_empty()) {
            self.transcript.push(format!("{from} -> {to}: facts"));
        }
        let Node { member, store, .. } = self.node(to);
        member.handle_extended_frame(MemberId(from), extended, store);
    }

    /// Runs all members, without ticks, until no frame is left.
    fn settle(&mut self) {
        let up: Vec<u32> =
            (1..=self.count()).filter(|id| self.nodes[*id as usize - 1].is_up).collect();
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for &from in &up {
                self.work(from);
                for &to in &up {
                    while let Some(frame) = self.frame(from, to) {
                        is_busy = true;
                        if !self.cuts.contains(&(from, to)) {
                            self.deliver(from, to, frame);
                        }
                    }
                }
            }
        }
    }

    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.nodes
                .iter_mut()
                .filter(|node| node.is_up)
                .for_each(|node| node.member.handle_tick());
            self.settle();
        }
    }
}
