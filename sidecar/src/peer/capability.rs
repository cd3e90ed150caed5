//! What a release can do on a link beyond what the first one could.
//!
//! Each end lists its capabilities in its hello, and a link uses those that both have. So members
//! of different releases work together, and a cluster can be upgraded one member at a time.

use yolmt_proto::peer::Hello;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Capability {
    /// Frames come with an [`Extension`](yolmt_core::Extension), and hellos with an incarnation.
    ExtendedFrames,
    /// The callee sends empty responses, to show that it is alive while the stream is backed up.
    Keepalives,
    /// It can hold keys, locks and logs. The core sees that in each extension too.
    Chains,
}

impl Capability {
    pub const ALL: [Self; 3] = [Self::ExtendedFrames, Self::Keepalives, Self::Chains];

    /// Its name in a hello, which never changes.
    pub fn name(self) -> &'static str {
        match self {
            Self::ExtendedFrames => "extended-frames",
            Self::Keepalives => "keepalives",
            Self::Chains => "chains",
        }
    }

    pub fn is_in(self, hello: &Hello) -> bool {
        hello.capabilities.iter().any(|name| name == self.name())
    }
}
