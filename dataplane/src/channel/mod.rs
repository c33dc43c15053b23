//! The bounded queues between a worker and the other threads.

pub mod mailbox;
pub(crate) mod reporter;
