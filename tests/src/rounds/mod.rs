//! Clients that contend for one key, lock or log, in rounds that are short enough to check.

mod counter;
mod fencing;
mod key;
mod log;
mod register;

pub use counter::Counter;
pub use fencing::FencedCounter;
pub use log::SharedLog;
pub use register::Register;

use crate::RetryingClient;

/// How many clients take part in a round.
const CLIENTS: usize = 3;

/// A load that uses the same names in every round. Both methods panic on a wrong answer.
pub trait Rounds {
    /// Makes some concurrent calls, and checks their history.
    fn round(&mut self, client: &RetryingClient) -> impl Future<Output = ()>;

    /// Checks that `client` reads what the rounds so far have acknowledged.
    fn verify(&self, client: &RetryingClient) -> impl Future<Output = ()>;
}

/// A name that differs from run to run, and with it the member that orders its writes.
fn fresh_name(kind: &str) -> String {
    format!("{kind}/{:08x}", fastrand::u32(..))
}
