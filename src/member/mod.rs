//! A member's state machine. It holds the [parts](crate::parts), and routes events between them.
//!
//! Each file here follows one kind of event through the parts. A rule that concerns only one part
//! belongs in that part.

mod chains;
mod frames_in;
mod frames_out;
mod inspection;
mod instances;
mod messages;
mod requests;
mod status;
mod steps;
#[cfg(test)]
mod tests;
mod ticks;
mod writes;

use std::collections::VecDeque;

use self::chains::Chains;
use crate::{
    ChannelRecord, Config, Halt, Identity, LogReadError, Membership, Notice, PerMember, Recovered,
    chain::ChainConfig,
    codec::{DecodeError, require},
    pacing::Pacer,
    parts::{
        Admission, Clients, ClusterId, Detector, Failures, Joining, Limits, Log, LogReceiver,
        LogSender, PeerReports, Quiescence, Reads, ResendTimer, Retirements, Scheduler, Suspicions,
        Thrift, Trace, Transmitter, Writer,
    },
    store::Urgency,
    wrapper::{Instance, Instances},
};

/// One member of a cluster. It does no I/O and reads no clock.
///
/// Feed it events with the `handle_*` methods. After any number of them, ask for effects in this
/// order:
///
/// 1. [`poll_steps`](Self::poll_steps): run the algorithm and call
///    [`handle_steps`](Self::handle_steps), until there is none.
/// 2. [`poll_write`](Self::poll_write): commit it and call
///    [`handle_synced`](Self::handle_synced).
/// 3. [`poll_frame`](Self::poll_frame) for each peer whose link has room,
///    [`poll_reply`](Self::poll_reply) and [`poll_notice`](Self::poll_notice), until there is none.
///
/// A driver that serves keys, locks and logs also calls [`start_chains`](Self::start_chains) once,
/// and [`poll_chain_reply`](Self::poll_chain_reply) in step 3. After step 1, and for as long as
/// [`has_due_chains`](Self::has_due_chains), it calls [`advance_chains`](Self::advance_chains) and
/// repeats step 1.
///
/// One batch of steps and one write may be outstanding while other events come in. Once
/// [`halted`](Self::halted) is set, nothing more comes out.
#[derive(Debug)]
pub struct Member {
    config: Config,
    membership: Membership,
    /// Ticks since the start.
    now: u64,
    time_us: u64,
    halt: Option<Halt>,
    notices: VecDeque<Notice>,

    instances: Instances,
    pacer: Pacer,
    scheduler: Scheduler,
    detector: Detector,
    suspicions: Suspicions,

    transmitter: Transmitter,
    thrift: Thrift,
    resend_timers: PerMember<ResendTimer>,

    writer: Writer,
    log: Log,
    log_senders: PerMember<LogSender>,
    log_receiver: LogReceiver,

    clients: Clients,
    reads: Reads,
    retirements: Retirements,
    limits: Limits,
    chains: Chains,

    admission: Admission,
    joining: Joining,
    cluster_id: ClusterId,
    reports: PeerReports,
    quiescence: Quiescence,

    failures: Failures,
    trace: Trace,
}

impl Member {
    /// Starts from what is on disk. Fails if that does not fit the configuration.
    ///
    /// # Panics
    ///
    /// If the configuration is impossible in itself.
    pub fn new(config: Config, recovered: Recovered) -> Result<Self, DecodeError> {
        let membership = config.membership();
        let Recovered { ledger: stored, instances, retired } = recovered;
        let stored = stored.load(membership)?;
        require(stored.joined || instances.is_empty(), "an instance is open before joining")?;
        let detector = Detector::new(&config);
        let mut member = Self {
            membership,
            now: 0,
            time_us: 0,
            halt: None,
            notices: VecDeque::new(),
            instances: Instances::new(config.seed),
            pacer: Pacer::new(config.pacing, membership),
            scheduler: Scheduler::new(&config),
            suspicions: Suspicions::new(&config, detector.suspects()),
            detector,
            transmitter: Transmitter::new(&config),
            thrift: Thrift::new(&config),
            resend_timers: membership.per_member(|_| ResendTimer::new(config.resend_after_ticks)),
            log: Log::new(&config, &stored, retired),
            log_senders: membership.per_member(|peer| LogSender::new(peer, &config)),
            log_receiver: LogReceiver::new(&config, &stored),
            clients: Clients::new(config.seed),
            reads: Reads::new(&config),
            retirements: Retirements::new(&config),
            limits: Limits::new(&config),
            chains: Chains::new(&config, ChainConfig::default(), stored.log_head),
            admission: Admission::new(&config, &stored),
            joining: Joining::new(&config, stored.joined),
            cluster_id: ClusterId::new(membership, config.planted()),
            reports: PeerReports::new(membership),
            quiescence: Quiescence::new(&config),
            failures: Failures::default(),
            trace: Trace::default(),
            writer: Writer::new(&config, stored),
            config,
        };
        for (name, record) in instances {
            require(member.instances.find(&name).is_none(), "an instance is stored twice")?;
            member.restore(Instance::restore(name, record, membership)?);
        }
        member.joining.view_changed(&member.instances, member.log.last_position());
        member.writer.request(member.joining.try_to_join());
        member.review_catch_up();
        Ok(member)
    }

    /// Like [`new`](Self::new), for a directory whose open instances another algorithm began.
    ///
    /// The member has crashed in those. It passes on their inputs and waits for their decisions,
    /// and until then takes no step and stores no instance, so the former algorithm can still
    /// come back. Once [`may_change_algorithm`](Self::may_change_algorithm), record the new
    /// algorithm and call [`finish_algorithm_change`](Self::finish_algorithm_change).
    pub fn with_new_algorithm(
        config: Config,
        mut recovered: Recovered,
    ) -> Result<Self, DecodeError> {
        for (_, record) in &mut recovered.instances {
            (record.state, record.own_messages) = (None, Vec::new());
            record.channels.fill(ChannelRecord::default());
        }
        let mut member = Self::new(config, recovered)?;
        member.joining.set_changing_algorithm(true);
        Ok(member)
    }

    /// Takes the cluster's identity from the disk, or notes that it has none. A driver that stores
    /// [`Write::cluster_id`](crate::Write::cluster_id) calls this once, before any event.
    pub fn load_cluster_id(&mut self, stored: Option<Identity>) {
        stored.into_iter().for_each(|id| self.cluster_id.set_stored(id));
        if self.cluster_id_to_store().is_some() {
            self.writer.request(Urgency::Now);
        }
    }

    /// Whether the last instance of the former algorithm has left the disk.
    pub fn may_change_algorithm(&self) -> bool {
        self.joining.is_changing_algorithm()
            && self.instances.is_empty()
            && !self.writer.has_deletions()
            && self.joining.is_barrier_passed(self.log.durable_position())
    }

    /// Lets the member vote with its new algorithm.
    ///
    /// # Panics
    ///
    /// Unless [`may_change_algorithm`](Self::may_change_algorithm).
    pub fn finish_algorithm_change(&mut self) {
        assert!(self.may_change_algorithm(), "an instance of the former algorithm is open");
        self.joining.set_changing_algorithm(false);
    }

    /// The next thing to log or count.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    fn stop(&mut self, halt: Halt) {
        self.halt.get_or_insert(halt);
    }

    /// A read of the disk that fails halts the member.
    fn or_halt<T>(&mut self, read: Result<T, LogReadError>) -> Option<T> {
        read.map_err(|error| self.stop(Halt::Archive(error))).ok()
    }
}
