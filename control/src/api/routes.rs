//! The rows of `show routes`.

use super::View;
use crate::{
    bgp::route::{Attributes, MAX_ET, Nlri, Preference},
    encap::Label,
    proto::management as proto,
};

/// The control thread copies only pointers here. The API's thread then sorts and formats the rows.
pub(super) fn routes(pe: &View) -> impl Iterator<Item = proto::Route> + use<> {
    let routes: Vec<_> = pe.engine.into_iter().flat_map(|engine| engine.routes()).collect();
    let sorted = std::iter::once(routes).flat_map(|mut routes| {
        routes.sort_unstable_by_key(|&(nlri, _, origin)| (nlri, origin));
        routes
    });
    sorted.map(|(nlri, attributes, origin)| row(nlri, &attributes, origin))
}

fn row(nlri: Nlri, route: &Attributes, origin: &str) -> proto::Route {
    let (kind, rd, tag, mac, ip) = match nlri {
        Nlri::AutoDiscovery { rd, tag: MAX_ET, .. } => ("ad-per-es", rd, None, None, None),
        Nlri::AutoDiscovery { rd, tag, .. } if route.es_import.is_some() => {
            ("ad-per-isid", rd, Some(tag), None, None)
        }
        Nlri::AutoDiscovery { rd, tag, .. } => ("ad-per-evi", rd, Some(tag), None, None),
        Nlri::MacIp { rd, tag, mac, ip } => ("mac-ip", rd, Some(tag), Some(mac), ip),
        Nlri::Multicast { rd, tag, originator } => {
            ("multicast", rd, Some(tag), None, Some(originator))
        }
        Nlri::Segment { rd, originator, .. } => ("segment", rd, None, None, Some(originator)),
        Nlri::Prefix { rd, tag, .. } => ("ip-prefix", rd, Some(tag), None, route.gateway_ip),
    };
    let esi = nlri.esi().unwrap_or(route.esi);
    proto::Route {
        r#type: kind.into(),
        origin: origin.into(),
        rd: rd.to_string(),
        esi: (!esi.is_reserved()).then(|| esi.to_string()),
        tag,
        mac: mac.map(|mac| mac.to_string()),
        ip: ip.map(|ip| ip.to_string()),
        next_hop: route.next_hop.to_string(),
        sid: route.label.and_then(Label::sid).map(|sid| sid.to_string()),
        reroute_sid: route.reroute_label.and_then(Label::sid).map(|sid| sid.to_string()),
        encapsulation: route.transport().map(|transport| transport.name().into()),
        label: route.label.and_then(Label::number),
        reroute_label: route.reroute_label.and_then(Label::number),
        prefix: if let Nlri::Prefix { prefix, .. } = nlri {
            Some(prefix.to_string())
        } else {
            None
        },
        vrf_sid: route.vrf_label.and_then(Label::sid).map(|sid| sid.to_string()),
        vrf_label: route.vrf_label.and_then(Label::number),
        route_targets: route.route_targets.iter().map(ToString::to_string).collect(),
        communities: communities(route),
    }
}

fn communities(route: &Attributes) -> Vec<String> {
    let mut words = Vec::new();
    if let Some(label) = route.esi_label {
        words.push(label.redundancy.name().into());
        words.extend(
            label.split_horizon.argument.map(|argument| format!("argument={:#x}", argument.value)),
        );
        words.extend(label.split_horizon.label.map(|label| format!("esi-label={label}")));
    }
    words.extend(route.colors.iter().map(|color| format!("color={color}")));
    words.extend(route.router_mac.map(|mac| format!("router-mac={mac}")));
    words.extend(route.mobility.map(|mobility| format!("sequence={}", mobility.sequence)));
    words.extend(
        route.layer2.filter(|layer2| layer2.mtu != 0).map(|layer2| format!("mtu={}", layer2.mtu)),
    );
    let local_pref = Some(route.preference.local_pref)
        .filter(|&value| value != Preference::default().local_pref);
    words.extend(local_pref.map(|local_pref| format!("local-pref={local_pref}")));
    if let Some(election) = route.df_election {
        words.push(election.algorithm.name().into());
        words.extend(
            (election.preference != 0).then(|| format!("preference={}", election.preference)),
        );
    }
    let time = route.carving_time.map(humantime::format_rfc3339_millis);
    words.extend(time.map(|time| format!("carving-time={time}")));

    let (layer2, arp_nd) = (route.layer2.unwrap_or_default(), route.arp_nd.unwrap_or_default());
    let flags = [
        ("default-gateway", route.is_default_gateway),
        ("sticky", route.mobility.is_some_and(|mobility| mobility.sticky)),
        ("primary", layer2.primary),
        ("backup", layer2.backup),
        ("control-word", layer2.control_word),
        ("flow-label", layer2.flow_label),
        ("dont-preempt", route.df_election.is_some_and(|election| election.dont_preempt)),
        ("ac-df", route.df_election.is_some_and(|election| election.ac_df)),
        ("time-sync", route.df_election.is_some_and(|election| election.time_sync)),
        ("port-mode", route.df_election.is_some_and(|election| election.port_mode)),
        ("router", arp_nd.router),
        ("override", arp_nd.overrides),
        ("proxy", arp_nd.proxy),
        ("immutable", arp_nd.immutable),
    ];
    words.extend(flags.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_string()));
    words
}
