//! The rows of `show peers` and `show bfd`.

use sidestep_dataplane::links::bfd::{Remote, Status};

use super::View;
use crate::{
    border::Link,
    config::{Border, route_client::Kind},
    proto::management as proto,
    route_client::State,
};

/// Returns a row for each of the PE's route servers, which in static mode is none.
pub(super) fn peers(pe: &View) -> Vec<proto::Peer> {
    if let Some((swaps, border)) = pe.border.zip(pe.config.border.as_ref()) {
        return border_peers(border, swaps.links.borrow().clone());
    }
    let (Some(engine), Some(client), Some(evpn)) = (pe.engine, pe.route_client, &pe.config.evpn)
    else {
        return Vec::new();
    };
    let (own, kept) = engine.route_counts();
    let rows =
        evpn.route_servers.iter().zip(client.sessions()).map(|(server, session)| proto::Peer {
            address: server.address.to_string(),
            name: None,
            kind: if server.kind == Kind::GoBgp { "gobgp" } else { "sidestep" }.into(),
            state: session.state.name().into(),
            received: kept as u64,
            sent: if session.state == State::Connecting { 0 } else { own as u64 },
            reason: session.last_loss.clone(),
        });
    rows.collect()
}

fn border_peers(border: &Border, [inside, outside]: [Link; 2]) -> Vec<proto::Peer> {
    let sides = [("inside", &inside, &outside), ("outside", &outside, &inside)];
    let rows = border.sides.iter().zip(sides).map(|(side, (name, link, other))| {
        let state = match (link.is_connected, link.is_synced) {
            (false, _) => State::Connecting,
            (true, false) => State::Syncing,
            (true, true) => State::Established,
        };
        proto::Peer {
            address: side.route_server.address.to_string(),
            name: Some(name.into()),
            kind: "sidestep".into(),
            state: state.name().into(),
            received: link.passed as u64,
            sent: other.passed as u64,
            reason: link.last_loss.clone(),
        }
    });
    rows.collect()
}

pub(super) fn bfd(pe: &View) -> Vec<proto::BfdSession> {
    let row = |status: &Status| {
        let (kind, port, address) = match status.remote {
            Remote::Pe(address) => ("pe", None, address),
            Remote::NextHop(port, address) => {
                ("next-hop", Some(pe.config.port_name(port)), address)
            }
        };
        proto::BfdSession {
            address: address.to_canonical().to_string(),
            kind: kind.into(),
            port: port.map(Into::into),
            state: status.state.name().into(),
            interval_ms: status.interval.as_millis() as u64,
            detection_ms: status.detection_time.map(|time| time.as_millis() as u64),
            flaps: status.flaps,
            reason: status.liveness.why_down().map(Into::into),
        }
    };
    pe.bfd.statuses().map(row).collect()
}
