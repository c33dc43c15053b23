//! The next hops of the static routes. A route is advertised by the PEs that have its next hop on a
//! circuit, and only while that host answers.
//!
//! No packet comes for a route that is not advertised, so we ask for a silent next hop ourselves.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::{replace, take},
    time::Duration,
};

use sidestep_dataplane::tables::{CircuitId, ServiceId};

use super::Local;
use crate::evpn::{
    context::Context,
    keys::{IpKey, ip_keys_of},
    timers::Timer,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A next hop that has lost its binding keeps its routes for this many probes. Most often only the peer
/// that had learned it has gone.
const PROBES: u8 = 3;

#[derive(Default)]
struct NextHop {
    /// Where it is, or was until a few probes ago.
    circuit: Option<CircuitId>,
    missed_probes: u8,
    is_advertised: bool,
}

#[derive(Default)]
pub(super) struct NextHops {
    /// By VRF and address.
    all: BTreeMap<IpKey, NextHop>,
    /// By bridge and address.
    probes: BTreeSet<IpKey>,
}

impl NextHops {
    pub fn take_probes(&mut self) -> BTreeSet<IpKey> {
        take(&mut self.probes)
    }

    pub fn is_advertised(&self, key: IpKey) -> bool {
        self.all.get(&key).is_some_and(|next_hop| next_hop.is_advertised)
    }
}

impl Local {
    pub fn reconfigure_next_hops(&mut self, cx: &mut Context) {
        let (config, mut before) = (cx.config.clone(), take(&mut self.next_hops.all));
        for (service, vrf) in config.vrfs() {
            for key in vrf.prefixes_via.keys().map(|&address| (service.id, address)) {
                self.next_hops.all.insert(key, before.remove(&key).unwrap_or_default());
                self.update_next_hop(cx, key);
            }
        }
        before.into_keys().for_each(|key| cx.timers.stop(Timer::NextHop(key)));
    }

    pub fn is_next_hop_alive(&self, key: IpKey) -> bool {
        self.hosts.contains_key(&key)
            || self.next_hops.all.get(&key).is_some_and(|it| it.circuit.is_some())
    }

    /// A circuit of this bridge has come or gone. On a new one, we ask at once.
    pub fn follow_bridge(&mut self, cx: &mut Context, bridge: ServiceId) {
        let config = cx.config.clone();
        let Some(id) = config.gateway(bridge).map(|gateway| gateway.vrf) else { return };
        let keys = self.next_hops.all.range(ip_keys_of(id)).map(|(&key, _)| key);
        let its = keys.filter(|&(_, address)| config.gateway_of_host((bridge, address)).is_some());
        for key in its.collect::<Vec<_>>() {
            cx.timers.stop(Timer::NextHop(key));
            self.update_next_hop(cx, key);
        }
    }

    pub fn miss_next_hop(&mut self, cx: &mut Context, key: IpKey) {
        if let Some(next_hop) = self.next_hops.all.get_mut(&key) {
            next_hop.missed_probes = next_hop.missed_probes.saturating_add(1);
        }
        self.update_next_hop(cx, key);
    }

    /// Does nothing for an address that is no static route's next hop.
    pub fn update_next_hop(&mut self, cx: &mut Context, key @ (id, address): IpKey) {
        let Some((next_hop, vrf)) = self.next_hops.all.get_mut(&key).zip(cx.config.vrf(id)) else {
            return;
        };
        let timer = Timer::NextHop(key);
        if let Some((_, host)) = self.hosts.get(&key) {
            (next_hop.circuit, next_hop.missed_probes) = (host.circuit, 0);
            cx.timers.stop(timer);
        } else if !cx.timers.is_running(timer) {
            self.next_hops.probes.extend(vrf.bridge_of(address).map(|bridge| (bridge, address)));
            cx.timers.start(timer, PROBE_INTERVAL);
        }
        next_hop.circuit.take_if(|_| next_hop.missed_probes >= PROBES);
        let is_advertised = next_hop.circuit.is_some_and(|circuit| self.drawing.contains(&circuit));
        if replace(&mut next_hop.is_advertised, is_advertised) != is_advertised {
            let prefixes = vrf.prefixes_via.get(&address).into_iter().flatten();
            cx.dirty.prefix_backlog.extend(prefixes.map(|&prefix| (id, prefix)));
        }
    }
}
