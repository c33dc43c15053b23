//! The handles through which a worker meets the other threads.

use std::sync::Arc;

use crate::{channel::mailbox::Mailbox, links::Links, telemetry::counters::Counters};

/// What a worker shares with other threads.
#[derive(Clone)]
pub struct Shared {
    pub links: Arc<Links>,
    pub counters: Arc<Counters>,
    pub mailbox: Arc<Mailbox>,
}
