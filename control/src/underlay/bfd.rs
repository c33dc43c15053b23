//! Chooses the BFD sessions that the link watcher runs, and follows their states.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use sidestep_dataplane::{
    address::widen,
    links::bfd::{Board, Liveness, Path, Remote, Request, Status},
    tables::{PortId, Writer},
    wire::{Mac, nd},
};

use super::next_hops::NextHops;
use crate::config::Config;

/// How long a PE may still send tunnels here after its last route has gone. One that was only stopped
/// or cut off forwards again before its routes are back.
const TRUST_TIME: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Sessions {
    /// The PEs that the engine wants watched.
    pub pes: BTreeSet<IpAddr>,
    /// Those that it no longer does, each with the end of its `TRUST_TIME`.
    former_pes: BTreeMap<IpAddr, Instant>,
    requested: Vec<Request>,
    statuses: BTreeMap<Remote, Status>,
    /// `request` has to be called.
    pub is_outdated: bool,
}

/// Returns the address from which we speak to a neighbour on this port. A port without an IPv4
/// address borrows the node's.
pub(crate) fn source_for(config: &Config, port: PortId, mac: Mac, neighbor: IpAddr) -> IpAddr {
    let subnet = config.ports.get(usize::from(port)).and_then(|port| port.subnet_like(neighbor));
    match (neighbor, subnet) {
        (IpAddr::V6(neighbor), _) if neighbor.is_unicast_link_local() => nd::link_local(mac).into(),
        (_, Some(subnet)) => subnet.addr(),
        (IpAddr::V6(_), None) => nd::link_local(mac).into(),
        (IpAddr::V4(_), None) => config.node.addresses.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
    }
}

/// Returns the address of a session's other end.
pub(crate) fn address_of(remote: Remote) -> IpAddr {
    let (Remote::Pe(address) | Remote::NextHop(_, address)) = remote;
    address.to_canonical()
}

impl Sessions {
    pub fn new() -> Self {
        Self { is_outdated: true, ..Self::default() }
    }

    /// Takes the PEs to watch, if they have changed.
    pub fn follow_pes(&mut self, pes: Option<BTreeSet<IpAddr>>, now: Instant) {
        if let Some(pes) = pes {
            self.former_pes.extend(self.pes.difference(&pes).map(|&pe| (pe, now + TRUST_TIME)));
            (self.pes, self.is_outdated) = (pes, true);
        }
        self.is_outdated |= self.former_pes.extract_if(.., |_, until| *until <= now).count() > 0;
    }

    /// Returns the PEs from which tunnels are accepted.
    pub fn trusted_pes(&self) -> BTreeSet<IpAddr> {
        self.known_pes().into_iter().chain(self.former_pes.keys().copied()).collect()
    }

    /// Asks for a session to each of `pes`, to each PE that wants one with us, and to each next hop
    /// of the config. The routing daemon watches those of the kernel's routes.
    pub fn request(
        &mut self,
        board: &Board,
        (config, port_macs): (&Config, &[Mac]),
        writer: &Writer,
        next_hops: &NextHops,
    ) {
        self.is_outdated = false;
        let Some(timing) = config.bfd else { return };
        let to_pe = |pe: IpAddr| {
            let (source, is_passive) =
                (widen(config.node.addresses.like(pe)?), !self.pes.contains(&pe));
            let path = writer.route_to(widen(pe)).map_or(Path::Unresolved, Path::Routed);
            Some(Request { remote: Remote::Pe(widen(pe)), source, timing, path, is_passive })
        };
        // A configured MAC is often a traffic generator's, which is to get no frames of ours unasked.
        let to_next_hop = |((port, address), mac, is_passive): (_, Option<Mac>, bool)| {
            let source = source_for(config, port, *port_macs.get(usize::from(port))?, address);
            let path = mac.map_or(Path::Unresolved, Path::Direct);
            Some(Request {
                remote: Remote::NextHop(port, widen(address)),
                source: widen(source),
                timing,
                path,
                is_passive,
            })
        };
        let requests = self
            .known_pes()
            .into_iter()
            .filter_map(to_pe)
            .chain(next_hops.configured().filter_map(to_next_hop));
        let requests: Vec<_> = requests.collect();
        if requests != self.requested {
            self.requested.clone_from(&requests);
            board.request(requests);
        }
    }

    /// Logs and returns each session whose liveness has changed, and whether the other end has
    /// restarted. A session that has ended is `Unknown`.
    pub fn take_changes(&mut self, board: &Board) -> Vec<(Remote, Liveness, bool)> {
        let Some(statuses) = board.take_statuses() else { return Vec::new() };
        let statuses = statuses.into_iter().map(|status| (status.remote, status)).collect();
        let before = std::mem::replace(&mut self.statuses, statuses);
        self.is_outdated = true;
        let of = |statuses: &BTreeMap<Remote, Status>, remote| {
            statuses.get(remote).map(|status| status.liveness).unwrap_or_default()
        };
        let mut changes = Vec::new();
        for remote in before.keys().chain(self.statuses.keys()).collect::<BTreeSet<_>>() {
            let (old, new) = (of(&before, remote), of(&self.statuses, remote));
            let address = address_of(*remote);
            let runs = [&before, &self.statuses].map(|all| all.get(remote)?.remote_discriminator);
            let has_restarted = matches!(runs, [Some(earlier), Some(later)] if earlier != later);
            match new.why_down() {
                _ if new == old && !has_restarted => continue,
                None => tracing::info!(event = "bfd", %address, "BFD is up"),
                Some(why) if old == Liveness::Up && self.statuses.contains_key(remote) => {
                    tracing::warn!(event = "bfd", %address, "BFD is down: {why}");
                }
                Some(_) => {}
            }
            changes.push((*remote, new, has_restarted));
        }
        changes
    }

    /// Returns the PEs that we watch, and those that still send us BFD. Such a PE has our routes,
    /// even if we have none of its.
    fn known_pes(&self) -> BTreeSet<IpAddr> {
        let heard = self.statuses().filter_map(|status| match status.remote {
            Remote::Pe(pe) => status.detection_time.and(Some(pe.to_canonical())),
            Remote::NextHop(..) => None,
        });
        self.pes.iter().copied().chain(heard).collect()
    }

    pub fn statuses(&self) -> impl Iterator<Item = &Status> {
        self.statuses.values()
    }

    pub fn pes_that_are_up(&self) -> impl Iterator<Item = IpAddr> {
        self.statuses().filter_map(|status| match status.remote {
            Remote::Pe(pe) if status.liveness == Liveness::Up => Some(pe.to_canonical()),
            Remote::Pe(_) | Remote::NextHop(..) => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pe_whose_routes_have_gone_is_trusted_for_a_while_longer() {
        let (mut sessions, now) = (Sessions::new(), Instant::now());
        let pes = BTreeSet::from([IpAddr::from([192, 0, 2, 1])]);
        sessions.follow_pes(Some(pes.clone()), now);
        sessions.follow_pes(Some(BTreeSet::new()), now);
        sessions.follow_pes(None, now + TRUST_TIME / 2);
        assert_eq!(sessions.trusted_pes(), pes);
        sessions.is_outdated = false;
        sessions.follow_pes(None, now + TRUST_TIME);
        assert!(sessions.is_outdated && sessions.trusted_pes().is_empty());
    }
}
