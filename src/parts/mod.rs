//! The parts of a [`Member`](crate::Member).
//!
//! Each part keeps its state private, also what it knows of each instance and each peer. It
//! touches nothing but that state and the arguments of the call. When something else has to
//! follow, it says so in its return value, and `Member` passes that on.
//!
//! | concern | parts |
//! | --- | --- |
//! | running the algorithm | [`Scheduler`], [`Detector`], [`Suspicions`] |
//! | the algorithm's messages | [`Transmitter`], [`Thrift`], [`ResendTimer`] |
//! | durability | [`Writer`], [`Log`] |
//! | copying the log | [`LogSender`], [`LogReceiver`] |
//! | clients | [`Clients`], [`Reads`], [`Retirements`], [`Limits`] |
//! | who may take part | [`Admission`], [`Joining`], [`PeerReports`], [`ClusterId`] |
//! | keys, locks and logs | those in [`chains`] |
//! | idleness | [`Quiescence`] |
//! | showing people what happens | [`Failures`], [`Trace`] |

mod admission;
pub(crate) mod chains;
mod clients;
mod cliques;
mod cluster_id;
mod detector;
mod failures;
mod joining;
mod limits;
mod log;
mod log_receiver;
mod log_sender;
mod probes;
mod quiescence;
mod reads;
mod recent;
mod reports;
mod resend_timer;
mod retirements;
mod scheduler;
mod sources;
mod suspicions;
mod thrift;
mod trace;
mod transmitter;
mod waiters;
mod writer;

pub(crate) use self::{
    admission::{Admission, Objection, Sender},
    clients::Clients,
    cluster_id::ClusterId,
    detector::Detector,
    failures::Failures,
    joining::Joining,
    limits::Limits,
    log::{Comparison, Durable, Guarded, Log},
    log_receiver::LogReceiver,
    log_sender::LogSender,
    quiescence::Quiescence,
    reads::{ReadContext, Reads},
    reports::PeerReports,
    resend_timer::ResendTimer,
    retirements::Retirements,
    scheduler::{PendingStep, Scheduler},
    suspicions::Suspicions,
    thrift::{Observation, Thrift},
    trace::Trace,
    transmitter::Transmitter,
    waiters::Wait,
    writer::{Decided, Released, Writer},
};
