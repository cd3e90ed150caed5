//! The clients.

use bytes::Bytes;

use super::{Event, Stage, World, plan::pick};
use crate::{MemberId, Name, Request, sim::violation::Checked};

pub(super) fn name(text: &str) -> Name {
    Name::new(text).expect("the simulator's names are short")
}

impl World<'_> {
    pub(super) fn next_request(&mut self) -> Checked {
        if self.plan.crash_stop {
            return self.cluster.ids().try_for_each(|id| self.propose(id, name("a/0"), false));
        }
        if self.stage != Stage::Faulty {
            return Ok(());
        }
        let gap = self.up_to(2 * self.plan.request_gap);
        self.after(gap, Event::Request);
        let (id, instance) = (self.any_member(), self.any_name());
        let request = match self.up_to(19) {
            0..=5 => return self.propose(id, instance, false),
            6..=7 => return self.propose(id, instance, true),
            8..=9 => {
                let rival = self.any_member();
                self.propose(id, instance.clone(), false)?;
                return self.propose(rival, instance, false);
            }
            10..=11 => Request::Await(instance),
            12 => {
                let pending = self.cluster.auditor.pending.keys().copied().collect::<Vec<_>>();
                if let Some(request) = self.cluster.random.choice(pending) {
                    self.cluster.cancel(request);
                }
                return Ok(());
            }
            13..=14 if self.plan.retires => {
                let prefix = pick(&mut self.cluster.random, &[&instance[..], &instance[..2]]);
                Request::Retire(name(prefix))
            }
            _ => Request::Get(instance),
        };
        self.cluster.request(id, request);
        self.drive(id)
    }

    pub(super) fn next_chain_request(&mut self) -> Checked {
        if self.stage != Stage::Faulty {
            return Ok(());
        }
        let gap = self.up_to(2 * self.plan.chain_request_gap);
        self.after(gap, Event::ChainRequest);
        if self.up_to(2) == 0 {
            self.sweep();
        }
        if self.up_to(15) == 0 {
            let pending = self.cluster.auditor.chains.pending.keys().copied().collect::<Vec<_>>();
            self.cluster.random.choice(pending).into_iter().for_each(|it| self.cluster.cancel(it));
        }
        let id = self.any_member();
        self.call_on_a_chain(id)
    }

    /// Does nothing in a run that only decides names.
    pub(super) fn call_on_a_chain(&mut self, id: MemberId) -> Checked {
        let Some(clients) = &mut self.chain_clients else { return Ok(()) };
        let (chains, random) = (&self.cluster.auditor.chains, &mut self.cluster.random);
        let request = clients.next_request(chains.now_us, |chain| chains.current(chain), random);
        self.cluster.request_of_chain(id, request);
        self.drive(id)
    }

    pub(super) fn propose(&mut self, id: MemberId, name: Name, detach: bool) -> Checked {
        self.value_count += 1;
        let mut value = format!("v{}", self.value_count).into_bytes();
        let padding_bytes = self.cluster.random.usize(..=self.plan.max_padding_bytes);
        value.resize(value.len() + padding_bytes, b'.');
        // Every message ends with the empty value, which takes other ways through the packing.
        if self.up_to(30) == 0 {
            value.clear();
        }
        self.cluster.request(id, Request::Propose { name, value: Bytes::from(value), detach });
        self.drive(id)
    }

    pub(super) fn any_member(&mut self) -> MemberId {
        MemberId(self.cluster.random.u32(1..=self.cluster.config.member_count))
    }

    /// Mostly one of the newest names, so that instances open all through a run and have rivals.
    fn any_name(&mut self) -> Name {
        let newest = self.plan.name_count as u64 * self.now() / self.plan.heal_at;
        let age = if self.up_to(3) == 0 { self.up_to(newest) } else { self.up_to(1) };
        let number = newest.saturating_sub(age);
        name(&format!("{}/{number}", ["a", "b", "c"][number as usize % 3]))
    }
}
