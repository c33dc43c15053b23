//! The rows of `show next-hops`, `show policies` and `show punts`.

use sidestep_dataplane::{tables::Reach, wire::punt::PuntClass};

use super::{View, show::total};
use crate::{
    config::{NextHopId, Policy},
    proto::management as proto,
    underlay::rib::Origin,
};

pub(super) fn next_hops(pe: &View) -> Vec<proto::NextHop> {
    let mut rows = Vec::new();
    for (prefix, route) in pe.underlay.rib.iter() {
        let origin = match route.origin {
            Origin::Static => "static",
            Origin::Kernel | Origin::Daemon => "kernel",
            Origin::Stale => "stale",
        };
        let row = |state: &str| proto::NextHop {
            prefix: prefix.to_string(),
            origin: origin.into(),
            state: state.into(),
            ..proto::NextHop::default()
        };
        match route.reach {
            Reach::Discard => rows.push(row("discard")),
            Reach::OnLink(port) => {
                rows.push(proto::NextHop {
                    port: pe.config.port_name(port).into(),
                    ..row("on-link")
                });
            }
            _ => rows.extend(route.next_hops.iter().map(|&id| proto::NextHop {
                via: id.1.to_string(),
                port: pe.config.port_name(id.0).into(),
                mac: pe.underlay.next_hops.mac(id).map(|mac| mac.to_string()),
                labels: route.labels_of(id).into(),
                ..row(state_of(pe, id))
            })),
        }
    }
    rows
}

fn state_of(pe: &View, id: NextHopId) -> &'static str {
    match pe.underlay.next_hops.mac(id) {
        _ if !pe.runtime.links.get().is_up(id.0) => "link-down",
        Some(_) if pe.underlay.next_hops.has_failed(id) => "bfd-down",
        Some(_) => "up",
        None => "unresolved",
    }
}

pub(super) fn policies(pe: &View) -> Vec<proto::Policy> {
    let row = |policy: &Policy| {
        let segments = policy.list.segments().iter();
        let is_valid = pe.writer.is_valid(&policy.list, pe.runtime.links.get());
        let unrouted =
            segments.clone().find(|segment| pe.writer.route_to(segment.addr()).is_none());
        proto::Policy {
            to: policy.to.to_string(),
            color: policy.color,
            reroute: policy.is_for_reroute,
            state: if is_valid { "up" } else { "down" }.into(),
            segments: segments.map(|one| one.to_string().replace("/128", "")).collect(),
            addresses: policy.list.addresses().map(|address| address.to_string()).collect(),
            reason: (!is_valid).then(|| match unrouted {
                Some(segment) => format!("no route leads to {}", segment.addr()),
                None => "the route to its first segment has no live next hop".into(),
            }),
        }
    };
    pe.config.policies.iter().map(row).collect()
}

pub(super) fn punts(pe: &View) -> Vec<proto::Punt> {
    let row = |class: PuntClass| proto::Punt {
        class: class.name().into(),
        limit: class.limit(),
        packets: total(pe, |counters| &counters.punts(class).passed),
        dropped: total(pe, |counters| &counters.punts(class).limited),
    };
    PuntClass::ALL.into_iter().filter(|_| pe.underlay.kernel.is_some()).map(row).collect()
}
