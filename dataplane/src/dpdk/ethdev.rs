//! DPDK's Ethernet devices: finding one, and the control calls to its driver.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr,
    sync::Arc,
};

use dpdk_sys as sys;

use super::{
    Device, Eal, Error, Pool, PortSettings, RING, c_string, check,
    driver::{Capabilities, Configuration, Driver, Interrupts},
    kernel::Interface,
    log, memif, stale_socket,
};
use crate::wire::Mac;

/// A device that DPDK has probed, and that has no buffers yet.
pub(crate) struct Probed(u16);

impl Probed {
    pub fn find(eal: &Eal, PortSettings { device, mtu, .. }: &PortSettings) -> Result<Self, Error> {
        let failed = |cause: &str| {
            let cure = log::cure_for(cause).unwrap_or(usual_cure(device));
            Error(format!("cannot open {device}: {cause}; {cure}"))
        };
        if let Some(text) = device.arguments(*mtu)? {
            device.listening_socket().into_iter().try_for_each(stale_socket::remove)?;
            let text = c_string(&text)?;
            // SAFETY: the EAL runs, and DPDK copies the string.
            let code = unsafe { sys::rte_dev_probe(text.as_ptr()) };
            log::explain(code).map_or(Ok(()), |cause| Err(failed(&cause)))?;
        }
        // NICs were probed when the EAL started.
        let cause = || log::probe_failure(&eal.log, device.name());
        port_of(device.name(), &all_ports())
            .map(Self)
            .ok_or_else(|| failed(&cause().unwrap_or("no driver has taken it".into())))
    }

    /// Returns -1 if the device belongs to no NUMA node.
    pub fn numa_node(&self) -> i32 {
        // SAFETY: the port is open.
        unsafe { sys::rte_eth_dev_socket_id(self.0) }
    }
}

fn usual_cure(device: &Device) -> &'static str {
    match device {
        Device::Pci(_) => "check that DPDK has a driver for it, and that you may open /dev/vfio",
        _ if device.is_tap() => "a TAP needs CAP_NET_ADMIN, /dev/net/tun and an unused iface name",
        _ => "check the driver's name and arguments, and that its librte-net package is installed",
    }
}

struct KnownPort {
    id: u16,
    name: String,
    device: String,
}

/// Most drivers name a port after its device, but mlx4 calls one "mlx4_0 port 1".
fn port_of(device: &str, ports: &[KnownPort]) -> Option<u16> {
    let by_name = ports.iter().find(|port| port.name == device);
    by_name.or_else(|| ports.iter().find(|port| port.device == device)).map(|port| port.id)
}

fn all_ports() -> Vec<KnownPort> {
    let describe = |id| {
        let mut name = [0; sys::SIDESTEP_PORT_NAME_ROOM as usize];
        // SAFETY: DPDK checks the ID, and `name` has room for any. A port's device outlives it.
        unsafe {
            if sys::rte_eth_dev_is_valid_port(id) == 0 {
                return None;
            }
            sys::rte_eth_dev_get_name_by_port(id, name.as_mut_ptr());
            let device = text(sys::rte_dev_name(info(id).ok()?.device));
            Some(KnownPort { id, name: text(name.as_ptr()), device })
        }
    };
    (0..sys::RTE_MAX_ETHPORTS as u16).filter_map(describe).collect()
}

/// # Safety
///
/// `pointer` is a C string.
unsafe fn text(pointer: *const c_char) -> String {
    // SAFETY: the caller has promised it.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}

fn info(id: u16) -> Result<sys::rte_eth_dev_info, Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: DPDK checks the ID, and `info` is valid for the call.
    check(unsafe { sys::rte_eth_dev_info_get(id, &mut info) }, "read the device's limits")?;
    Ok(info)
}

pub(super) struct Ethdev {
    pub id: u16,
    pub memif_peer: Option<Arc<memif::Peer>>,
    settings: PortSettings,
    pool: Pool,
    /// The kernel's side of a TAP or an af_packet port.
    interface: Option<Interface>,
}

impl Ethdev {
    pub fn new(
        Probed(id): Probed,
        settings: &PortSettings,
        queues: u16,
        pool: Pool,
    ) -> Result<Self, Error> {
        let (device, index) = (&settings.device, info(id)?.if_index);
        let interface = (device.is_tap() || device.is_af_packet()).then(|| Interface::new(index));
        let failed = |error| Error(format!("cannot reach the kernel's interface: {error}"));
        Ok(Self {
            id,
            memif_peer: device.is_memif().then(|| memif::Peer::expect(settings, queues)),
            settings: settings.clone(),
            pool,
            interface: interface.transpose().map_err(failed)?,
        })
    }
}

unsafe extern "C" fn on_interrupt(
    _: u16,
    event: sys::rte_eth_event_type,
    interrupts: *mut c_void,
    _: *mut c_void,
) -> c_int {
    // SAFETY: it is the pointer that `report_interrupts` registered.
    let interrupts = unsafe { &*interrupts.cast::<Interrupts>() };
    match event {
        sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET => interrupts.device_was_reset(),
        _ => interrupts.link_changed(),
    }
    0
}

impl Driver for Ethdev {
    fn capabilities(&self) -> Result<Capabilities, Error> {
        const HEADER_AND_FCS: u32 = 18;
        let (info, device) = (info(self.id)?, &self.settings.device);
        // The TAP driver puts two file descriptors for each queue in one message, and does not
        // check that they fit.
        let tap_limit = if device.is_tap() { sys::RTE_MP_MAX_FD_NUM as u16 / 2 } else { u16::MAX };
        let max_mtu = info.max_rx_pktlen.saturating_sub(HEADER_AND_FCS).min(info.max_mtu.into());
        // SAFETY: the port is open, and DPDK has set the driver's name.
        let (driver, has_link_interrupt) =
            unsafe { (text(info.driver_name), sys::sidestep_has_link_interrupt(self.id)) };
        Ok(Capabilities {
            driver,
            max_queues: info.max_rx_queues.min(info.max_tx_queues).min(tap_limit),
            max_mtu: max_mtu as u16,
            rss_fields: info.flow_type_rss_offloads,
            // TAP claims an interrupt that never comes.
            has_link_interrupt: has_link_interrupt && device.is_nic(),
            has_fast_free: info.tx_offload_capa & sys::SIDESTEP_FAST_FREE != 0,
        })
    }

    fn report_interrupts(&self, to: Arc<Interrupts>) {
        let to = Arc::into_raw(to).cast_mut().cast();
        for event in [
            sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_LSC,
            sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET,
        ] {
            // SAFETY: the port is open, and `to` is never freed.
            unsafe { sys::rte_eth_dev_callback_register(self.id, event, Some(on_interrupt), to) };
        }
    }

    fn configure(&self, wanted: Configuration) -> Result<(), Error> {
        let Configuration { queues, mtu, rss_fields, link_interrupt, fast_free } = wanted;
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = mtu.into();
        conf.txmode.offloads = if fast_free { sys::SIDESTEP_FAST_FREE } else { 0 };
        conf.intr_conf.set_lsc(link_interrupt.into());
        if rss_fields != 0 {
            conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = rss_fields;
        }
        let (id, pool) = (self.id, self.pool.0.as_ptr());
        let node = Probed(id).numa_node().cast_unsigned();
        let (mut rx, mut tx) = (RING, RING);
        // SAFETY: the port is open and stopped; a null queue configuration means the default.
        unsafe {
            check(sys::rte_eth_dev_configure(id, queues, queues, &conf), "configure the device")?;
            // mlx5 in DPDK 22.11 ignores `rxmode.mtu`, so the MTU is set again here. A driver that
            // refuses this call has used `rxmode.mtu`. But an 82599's VF then receives nothing at all.
            if self.settings.device.is_nic()
                && let Err(error) = check(sys::rte_eth_dev_set_mtu(id, mtu), "set the MTU")
                && self.capabilities()?.driver == "net_ixgbe_vf"
            {
                return Err(Error(format!("{error}; raise the MTU of its PF to {mtu} or more")));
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

    fn start(&self) -> Result<(), Error> {
        // SAFETY: the port is configured, and has no queue in use.
        check(unsafe { sys::rte_eth_dev_start(self.id) }, "start the device")?;
        let tap = self.interface.as_ref().filter(|_| self.settings.device.is_tap());
        tap.map_or(Ok(()), |tap| tap.set_mtu(self.settings.mtu))
            .map_err(|error| Error(format!("cannot set the TAP's MTU: {error}")))
    }

    fn stop(&self) {
        // SAFETY: the port is open, and has no queue in use.
        unsafe { sys::rte_eth_dev_stop(self.id) };
    }

    fn reset(&self) -> Result<(), Error> {
        // SAFETY: the port is open, and has no queue in use.
        match unsafe { sys::rte_eth_dev_reset(self.id) } {
            // A driver without a reset call resets the device when it is next started.
            code if code == -nix::libc::ENOTSUP => self.stop(),
            code => check(code, "reset the device")?,
        }
        Ok(())
    }

    fn close(&self) {
        // SAFETY: the port is stopped, and this is the last call to it.
        unsafe { sys::rte_eth_dev_close(self.id) };
    }

    fn enable_promiscuous(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        check(unsafe { sys::rte_eth_promiscuous_enable(self.id) }, "turn promiscuous mode on")
    }

    fn enable_all_multicast(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        check(unsafe { sys::rte_eth_allmulticast_enable(self.id) }, "receive all multicast")
    }

    fn mac(&self) -> Mac {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the port is open, which is all that the call checks.
        unsafe { sys::rte_eth_macaddr_get(self.id, &mut address) };
        Mac(address.addr_bytes)
    }

    fn set_mac(&self, mac: Mac) -> Result<(), Error> {
        let mut address = sys::rte_ether_addr { addr_bytes: mac.0 };
        // SAFETY: the port is open, and the address is valid for the call.
        check(unsafe { sys::rte_eth_dev_default_mac_addr_set(self.id, &mut address) }, "set `mac`")
    }

    fn set_flow_control(&self, is_on: bool) -> Result<(), Error> {
        let (mode, doing) = match is_on {
            true => (sys::rte_eth_fc_mode_RTE_ETH_FC_FULL, "turn flow control on"),
            false => (sys::rte_eth_fc_mode_RTE_ETH_FC_NONE, "turn flow control off"),
        };
        // Read the settings first: drivers refuse any watermarks or autonegotiation flag but their
        // own.
        let mut conf = sys::rte_eth_fc_conf::default();
        // SAFETY: the port is open, and `conf` is valid for both calls.
        unsafe {
            match sys::rte_eth_dev_flow_ctrl_get(self.id, &mut conf) {
                code if code == -nix::libc::ENOTSUP && !is_on => return Ok(()),
                code => check(code, doing)?,
            }
            // igb and igc report what was negotiated, which is nothing while the link is down, so
            // the mode is set even if it seems right.
            let seems_right = std::mem::replace(&mut conf.mode, mode) == mode;
            let outcome = check(sys::rte_eth_dev_flow_ctrl_set(self.id, &mut conf), doing);
            if seems_right { Ok(()) } else { outcome }
        }
    }

    fn restart_transmit_queue(&self, queue: u16) -> Result<(), Error> {
        // SAFETY: the port is started, and the queue is not in use.
        unsafe {
            match sys::rte_eth_dev_tx_queue_stop(self.id, queue) {
                code if code == -nix::libc::ENOTSUP => return Ok(()),
                code => check(code, "stop a transmit queue")?,
            }
            check(sys::rte_eth_dev_tx_queue_start(self.id, queue), "start a transmit queue")
        }
    }

    fn set_link(&self, up: bool) -> Result<(), Error> {
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        // SAFETY: the port is open.
        check(unsafe { set(self.id) }, if up { "bring the link up" } else { "take the link down" })
    }

    fn link_is_up(&self) -> bool {
        match &self.interface {
            Some(interface) if self.settings.device.is_af_packet() => interface.link_is_up(),
            // SAFETY: the port is open.
            _ if !unsafe { sys::sidestep_link_is_up(self.id) } => false,
            _ => self.memif_peer.as_ref().is_none_or(|peer| peer.is_ready()),
        }
    }

    fn link_fault(&self) -> Option<String> {
        self.memif_peer.as_ref()?.fault()
    }

    fn missed(&self) -> Option<u64> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and `stats` is valid for the call.
        let is_read = unsafe { sys::rte_eth_stats_get(self.id, &mut stats) } == 0;
        // Only TAP loses a frame when it finds no buffer. Other drivers leave the frame in their
        // ring.
        let unbuffered = if self.settings.device.is_tap() { stats.rx_nombuf } else { 0 };
        is_read.then(|| stats.imissed + stats.ierrors + unbuffered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_found_by_its_name_or_else_by_its_device() {
        let ports = [
            (0, "mlx4_0 port 1", "0000:3b:00.0"),
            (1, "0000:5e:00.0_representor_vf0", "0000:5e:00.0"),
            (2, "0000:5e:00.0", "0000:5e:00.0"),
        ]
        .map(|(id, name, device)| KnownPort {
            id,
            name: name.into(),
            device: device.into(),
        });
        let found =
            ["0000:3b:00.0", "0000:5e:00.0", "0000:af:00.0"].map(|nic| port_of(nic, &ports));
        assert_eq!(found, [Some(0), Some(2), None]);
    }
}
