//! What the generator needs of a system under test.

use bytes::Bytes;

/// A value offered for a name.
#[derive(Clone, Debug, Default)]
pub struct Proposal {
    /// The name to claim.
    pub name: String,
    /// The value to claim it with.
    pub value: Bytes,
}

/// What became of a [`Proposal`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Whether the system says that the proposed value won.
    pub chosen: bool,
    /// The value that the name now has.
    pub value: Bytes,
}

/// Why an attempt got no answers.
#[derive(Debug)]
pub enum Failure {
    /// The same proposals may succeed later or on another member.
    Transient(String),
    /// Trying again cannot help, so the run ends.
    Fatal(String),
}

/// One member of the system under test, shared by all clients.
pub trait Target: 'static {
    /// Sends the proposals in one call and appends one answer for each, in order.
    ///
    /// The future is dropped when the attempt times out, and the same proposals are sent again.
    fn propose(
        &self,
        proposals: &[Proposal],
        answers: &mut Vec<Answer>,
    ) -> impl Future<Output = Result<(), Failure>>;
}
