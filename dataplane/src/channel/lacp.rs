//! LACPDUs on their way between a worker and the link watcher.

use crossbeam_queue::ArrayQueue;

use super::mailbox::Outgoing;
use crate::{
    tables::{MAX_PORTS, PortId},
    wire::lacp::Pdu,
};

/// Each port has a share of the queue, so that one customer cannot crowd out another's LACPDUs.
pub(crate) const SHARE: u8 = 16;

/// The bounded queues between one worker and the link watcher.
pub(crate) struct Exchange {
    pub received: ArrayQueue<(PortId, Pdu)>,
    pub outgoing: ArrayQueue<Outgoing>,
}

impl Default for Exchange {
    fn default() -> Self {
        let room = MAX_PORTS * usize::from(SHARE);
        Self { received: ArrayQueue::new(room), outgoing: ArrayQueue::new(room) }
    }
}
