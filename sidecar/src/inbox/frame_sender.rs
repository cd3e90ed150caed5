//! How the driver sends frames on a connection that it has been told of.

use tokio::sync::mpsc;
use yolmt_core::ExtendedFrame;
use yolmt_proto::peer::{LinkRequest, link_request::Kind};

/// The sending end of one connection. It encodes frames as the peer's release can read them.
#[derive(Clone)]
pub(crate) struct FrameSender {
    frames: mpsc::Sender<LinkRequest>,
    is_extended: bool,
}

impl FrameSender {
    pub fn new(frames: mpsc::Sender<LinkRequest>, is_extended: bool) -> Self {
        Self { frames, is_extended }
    }

    pub fn is_open(&self) -> bool {
        !self.frames.is_closed()
    }

    /// Sends the frame that `poll` makes, and returns its size. Without room, `poll` is not called.
    pub fn send(&self, poll: impl FnOnce() -> Option<ExtendedFrame>) -> Option<usize> {
        let permit = self.frames.try_reserve().ok()?;
        let ExtendedFrame { frame, extension } = poll()?;
        let frame = frame.encode();
        let extension = extension.filter(|_| self.is_extended).map(|it| it.encode());
        let extension = extension.unwrap_or_default();
        let size_bytes = frame.len() + extension.len();
        permit.send(LinkRequest {
            kind: Some(Kind::Frame(frame.into())),
            extension: extension.into(),
        });
        Some(size_bytes)
    }
}
