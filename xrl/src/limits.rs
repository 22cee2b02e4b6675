//! What one peer may ask of a process. Past a limit, that peer gets an error or is disconnected.

/// Bytes in one STCP frame.
pub const FRAME_BYTES: usize = 64 << 20;
/// Bytes of a frame that a target buffers unless it holds the key of a method that is not public.
pub const UNKEYED_FRAME_BYTES: usize = 64 << 10;
/// Bytes in one frame over UDP.
pub const DATAGRAM_BYTES: usize = 60_000;
/// Lists within lists.
pub const LIST_DEPTH: usize = 8;
/// Elements in one list, and atoms in one argument list.
pub const LIST_LENGTH: usize = 1 << 20;
/// Connections that a target, or the Finder, serves at once.
pub const CONNECTIONS: usize = 256;
/// The Finder's connections from guests, the users who may call only public methods.
pub const GUEST_CONNECTIONS: usize = 128;
/// The Finder's connections from one guest.
pub const CONNECTIONS_PER_GUEST: usize = 32;
/// Unanswered calls to one target.
pub const QUEUED_CALLS: usize = 16_384;
/// Unsent bytes to one target.
pub const QUEUED_BYTES: usize = 16 << 20;
/// Unread reply bytes at which a target stops reading that caller's requests.
pub const UNREAD_REPLY_BYTES: usize = 1 << 20;
/// Calls of one caller whose answers a target has put off, at which it stops reading requests.
pub const DEFERRED_CALLS: usize = 1024;
/// Bytes in one message to or from the Finder.
pub const FINDER_MESSAGE_BYTES: usize = 1 << 20;
/// Messages that the Finder holds for a client that does not read them.
pub const FINDER_QUEUE: usize = 4096;
/// Targets that one Finder client may register.
pub const TARGETS_PER_CLIENT: usize = 16;
/// Resolutions, and also watches, that one target may register.
pub const ENTRIES_PER_TARGET: usize = 4096;
/// Resolutions, and also watches, that a guest's target may register.
pub const ENTRIES_PER_GUEST: usize = 256;
/// Bytes in a class, instance, method or atom name, or a transport address.
pub const NAME_BYTES: usize = 255;
