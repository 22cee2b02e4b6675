//! Sending routes and next-hop changes to other processes.

mod calls;
mod classic;
mod outbox;
mod packing;
mod subscriber;

pub(crate) use calls::ClientCalls;
pub(crate) use outbox::{BATCH_PREFIXES, Delivery, Outbox};
pub(crate) use subscriber::{BatchId, ClientInterface, Subscriber};
