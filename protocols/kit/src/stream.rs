//! TCP connections to servers that are no peers, such as an RPKI cache. Each is named by the
//! server's address, so there is at most one to each.

#[derive(Debug, PartialEq, Eq)]
pub enum StreamCommand {
    /// This replaces any connection that there is.
    Connect,
    /// A server that leaves a few of these unread loses the connection.
    Send(Vec<u8>),
    Close,
}

#[derive(Debug)]
pub enum StreamEvent {
    Connected,
    Received(Vec<u8>),
    /// The connection has ended or could not be made, for this reason.
    Closed(String),
}
