//! The fixed limits. Those that an operator can change are in the member's configuration.

/// The most members in a cluster.
pub const MAX_MEMBERS: usize = 9;

/// The longest instance name or prefix.
pub const MAX_NAME_BYTES: usize = 1024;

/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// The longest input of an instance. A version of a key or a log holds a value, and more.
pub const MAX_INPUT_BYTES: usize = MAX_VALUE_BYTES + (256 << 10);

/// The longest request id.
pub const MAX_REQUEST_ID_BYTES: usize = 64;

/// The longest name of a lock's holder.
pub const MAX_HOLDER_BYTES: usize = 256;

/// The longest value of a lock.
pub const MAX_LOCK_VALUE_BYTES: usize = 4 << 10;

/// The shortest TTL of a lock.
pub const MIN_LOCK_TTL_MS: u32 = 500;

/// The most entries in one append to a log.
pub const MAX_APPEND_ENTRIES: usize = 1024;

/// The highest revision, token or offset that can be restored from a backup.
pub const MAX_RESTORED_NUMBER: u64 = 1 << 62;

/// The longest message that an algorithm may send.
pub const MAX_MESSAGE_BYTES: usize = 3 << 20;

/// The longest state that an algorithm may return.
pub const MAX_STATE_BYTES: usize = 16 << 20;

/// The most messages that one step may send.
pub const MAX_SENDS_PER_STEP: usize = 256;

/// The most bytes that the messages of one step may hold together.
pub const MAX_SENT_BYTES_PER_STEP: usize = 32 << 20;

/// An instance takes no step while one of its buffers holds this many messages.
pub const MAX_BUFFERED_MESSAGES: usize = 4096;

/// An instance takes no step while one of its buffers holds this many bytes.
pub const MAX_BUFFERED_BYTES: usize = 64 << 20;

/// The longest encoded frame.
pub const MAX_FRAME_BYTES: usize = 16 << 20;
