//! Ethernet ports: opening, starting and link state.

use std::{
    ffi::{c_int, c_void},
    ptr,
    sync::Arc,
};

use dpdk_sys as sys;

use super::{
    Device, Eal, Error, Pool, PortQueue, c_string, check, kernel::Interface, memif::Bursts,
    queue::Quirk,
};
use crate::{doorbell::Doorbell, links::Policy, wire::Mac};

/// Descriptors in each receive and transmit ring.
pub(crate) const RING: u16 = 1024;

#[derive(Clone, Debug)]
pub struct PortSettings {
    pub name: String,
    pub device: Device,
    pub mtu: u16,
    /// Used instead of the device's own address.
    pub mac: Option<Mac>,
    pub link: Policy,
}

/// An open port. It is closed once it and all its queues are dropped.
pub struct Port {
    id: u16,
    settings: PortSettings,
    has_link_interrupt: bool,
    /// Of an af_packet port.
    interface: Option<Interface>,
}

impl Port {
    pub(crate) fn open(_: &Eal, settings: PortSettings) -> Result<Self, Error> {
        let device = &settings.device;
        let cure = match device {
            Device::Pci(_) => {
                "check that DPDK has a driver for it, and that you may open /dev/vfio"
            }
            _ if device.is_tap() => {
                "a TAP needs CAP_NET_ADMIN, /dev/net/tun and an unused iface name"
            }
            _ => {
                "check the driver's name and arguments, and that its librte-net package is installed"
            }
        };
        let advise = |error| Error(format!("{error}; {cure}"));
        let doing = format!("open {device}");
        if let Some(text) = device.arguments(settings.mtu)? {
            let text = c_string(&text)?;
            // SAFETY: the EAL runs, and DPDK copies the string.
            check(unsafe { sys::rte_dev_probe(text.as_ptr()) }, &doing).map_err(advise)?;
        }
        let (name, mut id) = (c_string(device.name())?, 0);
        // SAFETY: both pointers are valid for the call.
        let found = unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) };
        check(found, &doing).map_err(advise)?;
        // TAP claims an interrupt that never comes.
        // SAFETY: the port is open.
        let has_link_interrupt =
            matches!(device, Device::Pci(_)) && unsafe { sys::sidestep_has_link_interrupt(id) };
        Ok(Self { id, settings, has_link_interrupt, interface: None })
    }

    /// -1 if the port belongs to no node.
    pub(crate) fn numa_node(&self) -> i32 {
        // SAFETY: the port is open.
        unsafe { sys::rte_eth_dev_socket_id(self.id) }
    }

    /// Starts the port with `count` queues, which are handed out once and so have one user each.
    pub(crate) fn start(
        mut self,
        count: u16,
        pool: Pool,
    ) -> Result<(Arc<Self>, Vec<PortQueue>), Error> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port is open, and `info` is valid for the call.
        let code = unsafe { sys::rte_eth_dev_info_get(self.id, &mut info) };
        check(code, "read the device's limits")?;
        let device = self.settings.device.clone();
        // TAP puts two descriptors for each queue in one message, and overruns it unchecked.
        let of_tap = if device.is_tap() { sys::RTE_MP_MAX_FD_NUM as u16 / 2 } else { u16::MAX };
        let most = info.max_rx_queues.min(info.max_tx_queues).min(of_tap);
        if device.is_memif() && count > 1 {
            tracing::warn!(
                port = self.settings.name,
                "its peer needs {count} queues, or frames are mangled"
            );
        }
        if count > most {
            return Err(Error(format!(
                "the device has {most} queues: use at most that many workers"
            )));
        }
        let device_mtu = self.device_mtu(&info)?;
        self.configure(&info, device_mtu, count, pool)?;
        // SAFETY: the port is configured, and has no queue in use.
        check(unsafe { sys::rte_eth_dev_start(self.id) }, "start the device")?;
        self.open_filters()?;

        let interface = || Interface::new(info.if_index);
        if device.is_tap() {
            interface()
                .and_then(|it| it.set_mtu(self.settings.mtu))
                .map_err(|error| Error(format!("cannot set the TAP's MTU: {error}")))?;
        } else if device.is_af_packet() {
            let failed = |error| Error(format!("cannot watch the link: {error}"));
            self.interface = Some(interface().map_err(failed)?);
        }
        let port = Arc::new(self);
        let quirk = || match device {
            Device::Pci(_) => Quirk::Nic,
            _ if device.is_tap() && device_mtu < port.settings.mtu => Quirk::JumboTap,
            _ if device.is_memif() => Quirk::Memif(Bursts::register()),
            _ => Quirk::None,
        };
        let queue =
            |index| PortQueue { id: port.id, index, pool, quirk: quirk(), _open: port.clone() };
        let queues = (0..count).map(queue).collect();
        Ok((port, queues))
    }

    /// Most virtual drivers claim 1,500 bytes and carry more, so only a NIC is held to its word.
    fn device_mtu(&self, info: &sys::rte_eth_dev_info) -> Result<u16, Error> {
        const HEADER_AND_FCS: u32 = 18;
        const TWO_TAGS: u16 = 8;
        let most =
            info.max_rx_pktlen.saturating_sub(HEADER_AND_FCS).min(info.max_mtu.into()) as u16;
        match self.settings.device {
            // Our MTU leaves out VLAN tags, and many NICs count them.
            Device::Pci(_) if self.settings.mtu <= most => {
                Ok(most.min(self.settings.mtu + TWO_TAGS))
            }
            _ if self.settings.mtu <= most => Ok(self.settings.mtu),
            Device::Virtual(_) => Ok(most),
            Device::Pci(_) => Err(Error(format!("the NIC's largest MTU is {most}: lower `mtu`"))),
        }
    }

    fn configure(
        &self,
        info: &sys::rte_eth_dev_info,
        mtu: u16,
        queues: u16,
        pool: Pool,
    ) -> Result<(), Error> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = mtu.into();
        conf.intr_conf.set_lsc(self.has_link_interrupt.into());
        let rss_fields = info.flow_type_rss_offloads & sys::SIDESTEP_RSS_FIELDS;
        if queues > 1 && rss_fields != 0 {
            conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = rss_fields;
        }
        let (id, node, pool) = (self.id, self.numa_node().cast_unsigned(), pool.0.as_ptr());
        let (mut rx, mut tx) = (RING, RING);
        // SAFETY: the port is open and stopped; a null queue configuration means the default.
        unsafe {
            check(sys::rte_eth_dev_configure(id, queues, queues, &conf), "configure the device")?;
            // mlx5 of 22.11 ignores `rxmode.mtu`. A driver that refuses this call has taken that.
            if let Device::Pci(_) = self.settings.device {
                let _ = check(sys::rte_eth_dev_set_mtu(id, mtu), "set the MTU");
            }
            check(sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx), "size the rings")?;
            for queue in 0..queues {
                let doing = "set up a queue";
                check(sys::rte_eth_rx_queue_setup(id, queue, rx, node, ptr::null(), pool), doing)?;
                check(sys::rte_eth_tx_queue_setup(id, queue, tx, node, ptr::null()), doing)?;
            }
        }
        Ok(())
    }

    /// Workers filter by MAC themselves. A device that refuses to be promiscuous, as an untrusted
    /// VF does, must at least take our address and neighbour discovery.
    fn open_filters(&self) -> Result<(), Error> {
        // SAFETY: the port is open, and the address is valid for the call.
        unsafe {
            let code = sys::rte_eth_promiscuous_enable(self.id);
            if code == 0 || matches!(self.settings.device, Device::Virtual(_)) {
                return Ok(());
            }
            tracing::warn!(port = self.settings.name, "the NIC refuses promiscuous mode");
            sys::rte_eth_allmulticast_enable(self.id);
            let Some(mac) = self.settings.mac else { return Ok(()) };
            let mut address = sys::rte_ether_addr { addr_bytes: mac.0 };
            check(sys::rte_eth_dev_default_mac_addr_set(self.id, &mut address), "set `mac`")
        }
    }

    pub fn mac(&self) -> Mac {
        self.settings.mac.unwrap_or_else(|| {
            let mut address = sys::rte_ether_addr::default();
            // SAFETY: the port is open, which is all that the call checks.
            unsafe { sys::rte_eth_macaddr_get(self.id, &mut address) };
            Mac(address.addr_bytes)
        })
    }

    pub(crate) fn link_policy(&self) -> &Policy {
        &self.settings.link
    }

    pub fn has_link_interrupt(&self) -> bool {
        self.has_link_interrupt
    }

    pub(crate) fn ring_on_link_interrupt(&self, doorbell: Arc<Doorbell>) {
        unsafe extern "C" fn ring(
            _: u16,
            _: sys::rte_eth_event_type,
            doorbell: *mut c_void,
            _: *mut c_void,
        ) -> c_int {
            // SAFETY: it is the pointer that was registered below.
            unsafe { &*doorbell.cast::<Doorbell>() }.ring();
            0
        }
        if self.has_link_interrupt {
            let event = sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_LSC;
            let doorbell = Arc::into_raw(doorbell).cast_mut().cast();
            // SAFETY: the port is open, and the doorbell is never freed. If this fails, polling
            // still finds the change.
            unsafe { sys::rte_eth_dev_callback_register(self.id, event, Some(ring), doorbell) };
        }
    }

    /// Turns the transmitter on or off, so that the other end sees it.
    pub(crate) fn set_link(&self, up: bool) {
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        let doing = if up { "bring the link up" } else { "take the link down" };
        // SAFETY: the port is open.
        if let Err(error) = check(unsafe { set(self.id) }, doing) {
            tracing::warn!(port = self.settings.name, "{error}; with `lacp` there is no need to");
        }
    }

    /// Slow on some NICs that have no link interrupt, so never called by a worker.
    pub(crate) fn link_is_up(&self) -> bool {
        if let Some(interface) = &self.interface {
            return interface.link_is_up();
        }
        // SAFETY: the port is open.
        unsafe { sys::sidestep_link_is_up(self.id) }
    }

    /// Frames that the device lost before a worker saw them.
    pub fn missed(&self) -> u64 {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and `stats` is valid for the call.
        unsafe { sys::rte_eth_stats_get(self.id, &mut stats) };
        // Other drivers leave the frame in their ring when they find no buffer.
        let unbuffered = if self.settings.device.is_tap() { stats.rx_nombuf } else { 0 };
        stats.imissed + stats.ierrors + unbuffered
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: each queue holds the port, so none is left.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}
