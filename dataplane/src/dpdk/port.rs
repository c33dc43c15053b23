//! An Ethernet port in service: its link, and what keeps it working through a failure or a reset.

use std::sync::{
    Arc, PoisonError, RwLock, RwLockWriteGuard,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use super::{
    Error, Pool, PortQueue, PortSettings, Probed,
    driver::{Driver, Interrupts},
    ethdev::Ethdev,
    memif::Bursts,
    queue::Quirk,
    settings::Policy,
    setup::{Circumstances, Setup},
    suspension::Suspension,
};
use crate::wire::Mac;

/// Descriptors in each receive and transmit ring.
pub(crate) const RING: u16 = 1024;

/// These drivers accept frames while their link is down and discard them, so none goes stale in
/// their rings.
const DISCARD_WHILE_DOWN: [&str; 6] =
    ["net_i40e", "net_ice", "net_iavf", "mlx5_pci", "net_mlx4", "net_virtio"];
/// These drivers keep frames in their rings while the link is down, and cannot restart a single
/// queue.
const RESTART_WHOLE: [&str; 3] = ["net_e1000_em", "net_e1000_igb", "net_igc"];

/// An open port. It is closed once it and all its queues are dropped.
pub struct Port {
    setup: Setup,
    /// A thread that changes the device holds the write lock, perhaps for seconds. Readers of the
    /// link or the statistics never wait for it.
    driver: RwLock<Box<dyn Driver>>,
    pub(crate) interrupts: Arc<Interrupts>,
    pub(crate) suspension: Arc<Suspension>,
    is_turned_off: AtomicBool,
    /// The driver has turned the transmitter off, and not yet on again. Some drivers can do neither.
    transmitter_is_off: AtomicBool,
    last_missed: AtomicU64,
}

impl Port {
    /// Starts the port with `count` queues. Each is returned once, and so has one user.
    pub(crate) fn open(
        probed: Probed,
        (settings, circumstances): (PortSettings, Circumstances),
        count: u16,
        pool: Pool,
    ) -> Result<(Arc<Self>, Vec<PortQueue>), Error> {
        let ethdev = Ethdev::new(probed, &settings, count, pool)?;
        let (id, memif_peer) = (ethdev.id, ethdev.memif_peer.clone());
        let port = Arc::new(Self::start(Box::new(ethdev), settings, count, circumstances)?);
        let Setup { settings, device_mtu, .. } = &port.setup;
        let quirk = || match &memif_peer {
            Some(peer) => Quirk::Memif(Bursts::register(), peer.clone()),
            None if settings.device.is_nic() => Quirk::Nic,
            None if settings.device.is_tap() => Quirk::Tap { is_jumbo: *device_mtu < settings.mtu },
            None => Quirk::None,
        };
        let queue = |index| {
            let permit = port.suspension.permit(index);
            PortQueue { id, index, pool, quirk: quirk(), permit, _open: port.clone() }
        };
        let queues = (0..count).map(queue).collect();
        Ok((port, queues))
    }

    pub(crate) fn start(
        driver: Box<dyn Driver>,
        settings: PortSettings,
        queues: u16,
        circumstances: Circumstances,
    ) -> Result<Self, Error> {
        let port = Self {
            setup: Setup::new(&*driver, settings, queues, circumstances)?,
            driver: RwLock::new(driver),
            interrupts: Arc::default(),
            suspension: Suspension::new(queues),
            is_turned_off: AtomicBool::new(false),
            transmitter_is_off: AtomicBool::new(false),
            last_missed: AtomicU64::new(0),
        };
        port.change().report_interrupts(port.interrupts.clone());
        port.setup.start(&**port.change())?;
        Ok(port)
    }

    fn change(&self) -> RwLockWriteGuard<'_, Box<dyn Driver>> {
        self.driver.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the driver something. Returns `None` while the device is being changed, or waits for
    /// its reset.
    fn read<T>(&self, ask: impl FnOnce(&dyn Driver) -> T) -> Option<T> {
        let driver = self.driver.try_read().ok().filter(|_| !self.needs_reset())?;
        Some(ask(&**driver))
    }

    pub(crate) fn name(&self) -> &str {
        &self.setup.settings.name
    }

    pub fn mac(&self) -> Mac {
        self.setup.mac
    }

    pub(crate) fn link_policy(&self) -> &Policy {
        &self.setup.settings.link
    }

    pub fn has_link_interrupt(&self) -> bool {
        self.setup.capabilities.has_link_interrupt
    }

    /// Without an interrupt, a NIC's driver asks the hardware or its firmware at each read, which
    /// can block.
    pub(crate) fn link_is_slow_to_read(&self) -> bool {
        self.setup.settings.device.is_nic() && !self.has_link_interrupt()
    }

    pub(crate) fn link_is_up(&self) -> bool {
        self.read(|driver| driver.link_is_up()).unwrap_or(false)
    }

    /// Why the link is down, if the device has a reason other than a missing carrier.
    pub fn link_fault(&self) -> Option<String> {
        if self.needs_reset() {
            return Some("the device was reset, and is being started again".into());
        }
        self.read(|driver| driver.link_fault())?
    }

    /// Frames that the device lost before a worker saw them.
    pub fn missed(&self) -> u64 {
        if !self.counters_are_slow_to_read() {
            self.read_counters();
        }
        self.last_missed.load(SeqCst)
    }

    /// iavf asks its PF for them, which can take 2 s. So the port's driver thread reads them.
    pub(crate) fn counters_are_slow_to_read(&self) -> bool {
        self.setup.capabilities.driver == "net_iavf"
    }

    pub(crate) fn read_counters(&self) {
        if let Some(Some(missed)) = self.read(|driver| driver.missed()) {
            self.last_missed.store(missed, SeqCst);
        }
    }

    pub(crate) fn is_turned_off(&self) -> bool {
        self.is_turned_off.load(SeqCst)
    }

    /// Whether the driver has refused to turn on a link that it had turned off.
    pub(crate) fn is_stuck_off(&self) -> bool {
        self.transmitter_is_off.load(SeqCst) && !self.is_turned_off() && !self.link_is_up()
    }

    /// Turns the transmitter on or off, so that the other end sees it. It can block for 100 ms.
    pub(crate) fn set_link(&self, up: bool) {
        let driver = self.change();
        match driver.set_link(up) {
            Ok(()) => self.transmitter_is_off.store(!up, SeqCst),
            Err(error) if !up && self.link_policy().lacp.is_none() => {
                tracing::warn!(port = self.name(), "{error}; with `lacp` there is no need to")
            }
            Err(error) if up && self.is_turned_off() && self.transmitter_is_off.load(SeqCst) => {
                tracing::warn!(port = self.name(), "{error}; trying until it works")
            }
            Err(_) => {}
        }
        self.is_turned_off.store(!up, SeqCst);
    }

    /// Whether frames that were sent just before the link failed may still wait in the device, and
    /// would go out stale when the link returns.
    pub(crate) fn keeps_frames_while_down(&self) -> bool {
        let Setup { settings, capabilities, .. } = &self.setup;
        settings.device.is_nic() && !DISCARD_WHILE_DOWN.contains(&capabilities.driver.as_str())
    }

    pub(crate) fn clear_transmit_rings(&self) -> Result<(), Error> {
        self.suspension.suspend();
        let driver = self.change();
        let outcome = if RESTART_WHOLE.contains(&self.setup.capabilities.driver.as_str()) {
            driver.stop();
            self.restart(&**driver)
        } else {
            (0..self.setup.queues).try_for_each(|queue| driver.restart_transmit_queue(queue))
        };
        match outcome {
            Ok(()) => self.suspension.resume(),
            // A queue may be left stopped. The workers stay suspended until a reset has mended
            // that.
            Err(_) => self.interrupts.device_was_reset(),
        }
        outcome
    }

    pub(crate) fn needs_reset(&self) -> bool {
        self.interrupts.needs_reset.load(SeqCst)
    }

    /// Resets and restarts the device. If that fails, as while a VF's PF is still down,
    /// `needs_reset` stays set.
    pub(crate) fn reset(&self) -> Result<(), Error> {
        self.suspension.suspend();
        let driver = self.change();
        driver.reset()?;
        // Cleared before the start, so that a reset event during the start causes another reset.
        self.interrupts.needs_reset.store(false, SeqCst);
        self.restart(&**driver).inspect_err(|_| self.interrupts.needs_reset.store(true, SeqCst))?;
        self.suspension.resume();
        Ok(())
    }

    /// Starting a device turns its link on, even if we had turned it off.
    fn restart(&self, driver: &dyn Driver) -> Result<(), Error> {
        self.is_turned_off.store(false, SeqCst);
        self.transmitter_is_off.store(false, SeqCst);
        self.setup.start(driver)
    }
}

impl Drop for Port {
    /// Every queue holds a reference to the port, so no queue is left by now.
    fn drop(&mut self) {
        let driver = self.change();
        driver.stop();
        // When ice stops, it turns the link back on.
        if self.is_turned_off() && self.setup.settings.device.is_nic() && !self.needs_reset() {
            let _ = driver.set_link(false);
        }
        driver.close();
    }
}
