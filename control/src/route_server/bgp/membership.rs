//! Route target membership (RFC 4684 §4), by which each side of a session says what it wants.

use std::{collections::BTreeSet, mem::take, net::IpAddr, sync::Arc};

use bytes::BytesMut;
use rustbgpd_wire::{
    Afi, Safi,
    constants::attr_type::{MP_REACH_NLRI, MP_UNREACH_NLRI},
    rtc::{RtcNlri, decode_rtc_nlri, encode_rtc_nlri},
};
use tokio::sync::watch;

use super::{external, update};
use crate::{
    bgp::{
        attribute::{AS_PATH, LOCAL_PREF, ORIGIN, each, frame, split_reach},
        route::Preference,
    },
    route_server::{
        constraint::Demand,
        hub::{Hub, Member},
        rib::{Role, Source},
        startup::Audience,
    },
};

pub(super) const FAMILY: (Afi, Safi) = (Afi::Ipv4, Safi::RtConstrain);
/// AFI 1, SAFI 132.
pub(super) const ENCODED: [u8; 3] = [0, 1, 132];

/// Applies the memberships among an UPDATE's attributes. Returns how many the neighbour has, or zero
/// if the UPDATE has none, or `None` if one is malformed.
pub(super) fn read(attributes: &[u8], member: &Member, is_usable: bool) -> Option<usize> {
    let mut count = 0;
    for wanted in [MP_UNREACH_NLRI, MP_REACH_NLRI] {
        let value = each(attributes).find(|&(code, _)| code == wanted);
        let Some(value) = value.and_then(|(_, (_, value))| value.strip_prefix(&ENCODED)) else {
            continue;
        };
        let is_reach = wanted == MP_REACH_NLRI;
        let all = decode_rtc_nlri(if is_reach { split_reach(value)?.1 } else { value }).ok()?;
        count = member.edit_filter(|filter| {
            all.iter().for_each(|&one| filter.set(one, is_reach && is_usable))
        });
    }
    Some(count)
}

/// Keeps one neighbour informed of what we want.
pub(super) struct Asker {
    hub: Arc<Hub>,
    neighbor: Source,
    next_hop: Vec<u8>,
    demand: watch::Receiver<Demand>,
    /// `None` before End-of-RIB.
    asked: Option<BTreeSet<RtcNlri>>,
    must_resend: bool,
}

impl Asker {
    pub fn new(member: &Member, own_address: IpAddr) -> Self {
        let mut demand = member.hub.demand.subscribe();
        demand.mark_changed();
        let next_hop = match own_address.to_canonical() {
            IpAddr::V4(address) => address.octets().into(),
            IpAddr::V6(address) => address.octets().into(),
        };
        let (hub, neighbor) = (member.hub.clone(), member.source);
        Self { hub, neighbor, next_hop, demand, asked: None, must_resend: false }
    }

    /// Has all memberships sent again (RFC 2918 §4).
    pub fn refresh(&mut self) {
        self.must_resend = true;
        self.demand.mark_changed();
    }

    /// Waits for a change, and returns its UPDATEs. Cancelling it loses nothing.
    pub async fn updates(&mut self) -> BytesMut {
        self.hub.startup.until_complete_for(Audience::Constraint).await;
        let _ = self.demand.changed().await;
        let (Source { address, role, .. }, asn) = (self.neighbor, self.hub.config.asn);
        let wanted = self.demand.borrow_and_update().to_ask_of(address, role, asn);
        let (before, none) = (self.asked.replace(wanted.clone()), BTreeSet::new());

        let local_pref = Preference::default().local_pref.to_be_bytes();
        let internal =
            [frame(ORIGIN, &[0]), frame(AS_PATH, &[]), frame(LOCAL_PREF, &local_pref)].concat();
        let attributes = match role {
            Role::External => external::export(&internal, asn).unwrap_or_default(),
            _ => internal.into(),
        };
        // New ones go first, or routes that both cover would be withdrawn in between.
        let (mut out, old) = (BytesMut::new(), before.as_ref().unwrap_or(&none));
        let known = if take(&mut self.must_resend) { &none } else { old };
        for (all, path) in [
            (wanted.difference(known), Some((&self.next_hop[..], attributes))),
            (old.difference(&wanted), None),
        ] {
            let nlris: Vec<_> = all.filter_map(encode).collect();
            update::write_routes(ENCODED, nlris.iter().map(Vec::as_slice), path, &mut out);
        }
        if before.is_none() {
            update::write_end_of_rib(ENCODED, &mut out);
        }
        out
    }
}

fn encode(&membership: &RtcNlri) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    encode_rtc_nlri(&[membership], &mut bytes).ok().map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{config::tests::parse_server, route_server::constraint::membership};

    #[tokio::test]
    async fn a_refresh_repeats_what_is_wanted_and_still_withdraws_what_has_just_gone() {
        let mut config = parse_server("router_id = '192.0.2.254'\nasn = 1").unwrap();
        config.startup_wait = Duration::ZERO;
        let (hub, id) = (Arc::new(Hub::new(config)), [192, 0, 2, 1].into());
        let (address, pe) = (IpAddr::V4(id), [192, 0, 2, 2].into());
        let want = |targets: &[u64]| {
            let targets = targets.iter().copied().collect();
            hub.demand.send_modify(|demand| _ = demand.set_pe(pe, Some(targets)));
        };
        let member = hub.join("", Role::NonClient, address.into(), id);
        let mut asker = Asker::new(&member, address);
        want(&[7, 8]);
        asker.updates().await;

        want(&[7]);
        asker.refresh();
        let updates = asker.updates().await;
        let [kept, gone] = [7, 8].map(|target| encode(&membership(1, target)).unwrap());
        assert!(updates.windows(kept.len()).any(|bytes| bytes == kept));
        assert!(updates.ends_with(&[&ENCODED[..], &gone].concat()));
    }
}
