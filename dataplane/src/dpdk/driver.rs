//! The control calls that a port makes to its driver. `Ethdev` passes each on to DPDK, and tests
//! replace it with a stand-in for a NIC.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use super::Error;
use crate::{doorbell::Doorbell, wire::Mac};

/// What a driver says of itself and its device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Capabilities {
    /// DPDK's name for the driver, such as `net_ixgbe`.
    pub driver: String,
    pub max_queues: u16,
    pub max_mtu: u16,
    /// The header fields that the device can hash to choose a receive queue.
    pub rss_fields: u64,
    pub has_link_interrupt: bool,
    /// It can return sent mbufs to their pool without reading them.
    pub has_fast_free: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Configuration {
    pub queues: u16,
    pub mtu: u16,
    /// Zero turns RSS off.
    pub rss_fields: u64,
    pub link_interrupt: bool,
    pub fast_free: bool,
}

/// How a driver's interrupts reach the threads that look after its port.
#[derive(Default)]
pub(crate) struct Interrupts {
    pub needs_reset: AtomicBool,
    pub link_watcher: Doorbell,
    pub driver_thread: Doorbell,
}

impl Interrupts {
    pub fn link_changed(&self) {
        self.link_watcher.ring();
    }

    /// A VF passes no frame after its PF has reset it, though its link still reads as up.
    pub fn device_was_reset(&self) {
        self.needs_reset.store(true, Ordering::SeqCst);
        self.link_watcher.ring();
        self.driver_thread.ring();
    }
}

/// `configure`, `stop`, `reset` and `restart_transmit_queue` free the rings. So the caller must
/// first suspend every worker's use of the port's queues.
pub(crate) trait Driver: Send + Sync {
    fn capabilities(&self) -> Result<Capabilities, Error>;
    fn report_interrupts(&self, to: Arc<Interrupts>);

    fn configure(&self, configuration: Configuration) -> Result<(), Error>;
    fn start(&self) -> Result<(), Error>;
    fn stop(&self);
    /// Leaves the device as it was before its first `configure`.
    fn reset(&self) -> Result<(), Error>;
    fn close(&self);

    fn enable_promiscuous(&self) -> Result<(), Error>;
    fn enable_all_multicast(&self) -> Result<(), Error>;
    fn mac(&self) -> Mac;
    fn set_mac(&self, mac: Mac) -> Result<(), Error>;
    fn set_flow_control(&self, is_on: bool) -> Result<(), Error>;

    /// Discards the frames that wait in the queue's ring, if the driver can stop a single queue.
    fn restart_transmit_queue(&self, queue: u16) -> Result<(), Error>;
    fn set_link(&self, up: bool) -> Result<(), Error>;
    fn link_is_up(&self) -> bool;
    /// Why the link is down, where the driver knows more than that there is no carrier.
    fn link_fault(&self) -> Option<String>;
    /// Frames that the device lost before a worker saw them, if it could be asked.
    fn missed(&self) -> Option<u64>;
}
