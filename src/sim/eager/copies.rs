//! A copy of a live member's directory that is started somewhere else.

use bytes::Bytes;

use super::{Event, TICK, World, workload::name};
use crate::{Config, Member, MemberId, Request, RequestId};

impl World<'_> {
    /// Runs a copy of `id`'s directory for a while. It reaches the peers, but they dial the
    /// original, so it hears nothing and its whole life can be worked out at once.
    pub(super) fn run_copy(&mut self, id: MemberId) {
        // Without extensions, frames do not say which process they come from.
        if !self.cluster.released.is_empty() {
            return;
        }
        let mut disk = self.cluster.disk(id).clone();
        let seed = self.cluster.random.u64(1..);
        let config = Config { id, seed, startup_grace_ticks: 0, ..self.cluster.config.clone() };
        let mut copy = Member::new(config, disk.recover()).expect("the original started on it");
        copy.load_cluster_id(disk.cluster_id());
        copy.start_chains(self.cluster.chain_config, &disk);
        for call in 0..4 {
            let (name, value) = (name(&format!("copy/{call}")), Bytes::new());
            let request = Request::Propose { name, value, detach: true };
            copy.handle_request(RequestId { call, index: 0 }, request, &disk);
            copy.handle_tick();
            while let Some(inputs) = copy.poll_steps() {
                copy.handle_steps(inputs.iter().map(|input| self.algorithm.step(input)).collect());
            }
            if let Some(write) = copy.poll_write() {
                disk.apply(write.batch());
                let Ok(synced) = write.commit(|_| Ok::<_, std::convert::Infallible>(()));
                copy.handle_synced(synced);
            }
            for to in self.peers(id) {
                if let Some(frame) = copy.poll_extended_frame(to, &disk).map(Box::new) {
                    let sent_at = self.now();
                    self.after(call * TICK, Event::Frame { from: id, to, sent_at, frame });
                }
            }
        }
    }
}
