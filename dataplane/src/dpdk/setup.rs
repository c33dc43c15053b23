//! Bringing a device into service: at the PE's start, and again after a reset.

use dpdk_sys::{
    SIDESTEP_RSS_ADDRESSES as ADDRESSES, SIDESTEP_RSS_FLOW_LABEL as FLOW_LABEL,
    SIDESTEP_RSS_IPV6 as IPV6, SIDESTEP_RSS_MPLS as MPLS, SIDESTEP_RSS_PORTS as PORTS,
};

use super::{
    Error, PortSettings,
    driver::{Capabilities, Configuration, Driver},
};
use crate::wire::Mac;

/// The header fields to hash, best first. A driver lists each field that it can hash, but not which
/// of them exclude each other: bnxt takes IPv6 addresses or the flow label, and not both. Between
/// two PEs only the flow label varies, so that is the one to keep.
const RSS_CHOICES: [u64; 6] = [
    ADDRESSES | PORTS | FLOW_LABEL | MPLS,
    ADDRESSES | PORTS | FLOW_LABEL,
    if FLOW_LABEL == 0 { ADDRESSES | PORTS } else { ADDRESSES & !IPV6 | PORTS | FLOW_LABEL },
    ADDRESSES | PORTS,
    ADDRESSES,
    0,
];

/// What a port's setup depends on beyond its own `PortSettings`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Circumstances {
    pub flow_control: bool,
    /// All ports share one pool. Only then may a driver use fast free, which returns each batch of
    /// sent mbufs to the pool of the first.
    pub has_one_pool: bool,
}

pub(super) struct Setup {
    pub settings: PortSettings,
    pub capabilities: Capabilities,
    pub queues: u16,
    /// The MTU that the driver is given. It may differ from the port's `mtu`.
    pub device_mtu: u16,
    pub mac: Mac,
    circumstances: Circumstances,
}

impl Setup {
    pub fn new(
        driver: &dyn Driver,
        settings: PortSettings,
        queues: u16,
        circumstances: Circumstances,
    ) -> Result<Self, Error> {
        const TWO_TAGS: u16 = 8;
        let capabilities = driver.capabilities()?;
        let Capabilities { max_queues, max_mtu, .. } = capabilities;
        if queues > max_queues {
            return Err(Error(format!(
                "the device has {max_queues} queues: use at most that many workers"
            )));
        }
        let device_mtu = match settings.device.is_nic() {
            // Most virtual drivers report a limit of 1,500 bytes, but carry more.
            false => max_mtu.min(settings.mtu),
            // Our MTU does not count VLAN tags, and that of many NICs does.
            true if settings.mtu <= max_mtu => max_mtu.min(settings.mtu.saturating_add(TWO_TAGS)),
            true => return Err(Error(format!("the NIC's largest MTU is {max_mtu}: lower `mtu`"))),
        };
        let mac = settings.mac.unwrap_or_else(|| driver.mac());
        Ok(Self { settings, capabilities, queues, device_mtu, mac, circumstances })
    }

    /// Configures and starts a device that is stopped.
    pub fn start(&self, driver: &dyn Driver) -> Result<(), Error> {
        self.start_with_rss(driver)?;
        self.open_filters(driver)?;
        // A customer's pause frame would otherwise hold up a port that other customers share.
        // igb and igc turn flow control on each time that they start.
        if let Err(error) = driver.set_flow_control(self.circumstances.flow_control) {
            tracing::warn!(port = self.settings.name, "{error}");
        }
        Ok(())
    }

    /// Some drivers refuse a set of fields when they are configured, and others when they start.
    fn start_with_rss(&self, driver: &dyn Driver) -> Result<(), Error> {
        let offered = if self.queues > 1 { self.capabilities.rss_fields } else { 0 };
        let mut choices = Vec::from(RSS_CHOICES.map(|fields| fields & offered));
        choices.dedup();
        let mut first_refusal = None;
        for rss_fields in choices {
            let (queues, mtu) = (self.queues, self.device_mtu);
            let link_interrupt = self.capabilities.has_link_interrupt;
            let fast_free = self.capabilities.has_fast_free && self.circumstances.has_one_pool;
            let configuration =
                Configuration { queues, mtu, rss_fields, link_interrupt, fast_free };
            match driver.configure(configuration).and_then(|()| driver.start()) {
                Err(error) => _ = first_refusal.get_or_insert(error),
                Ok(()) => {
                    if let Some(error) = first_refusal.filter(|_| rss_fields == 0) {
                        let port = &self.settings.name;
                        tracing::warn!(port, "RSS is off, and one worker gets all frames: {error}");
                    }
                    return Ok(());
                }
            }
        }
        first_refusal.map_or(Ok(()), Err)
    }

    /// Makes the device pass every frame, since the workers filter by MAC themselves. Each filter
    /// is requested whether or not the others succeeded: on a VF, promiscuous mode leaves out
    /// multicast, and an untrusted VF is told that it is promiscuous when it is not.
    fn open_filters(&self, driver: &dyn Driver) -> Result<(), Error> {
        let (promiscuous, multicast) = (driver.enable_promiscuous(), driver.enable_all_multicast());
        // Only a NIC is given the MAC. A TAP would give it to the kernel's end too.
        if !self.settings.device.is_nic() {
            return Ok(());
        }
        let own_mac = if driver.mac() == self.mac { Ok(()) } else { driver.set_mac(self.mac) };
        let cure = "if it is a VF, set `trust on spoofchk off` on its PF";
        if let (Err(_), Err(error)) = (&promiscuous, &own_mac) {
            return Err(Error(format!("{error}; {cure}")));
        }
        for error in [promiscuous, multicast, own_mac].into_iter().filter_map(Result::err) {
            tracing::warn!(port = self.settings.name, "{error}; {cure}");
        }
        Ok(())
    }
}
