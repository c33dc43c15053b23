//! What becomes of a frame, by the label or VNI that it arrives on and the state of its circuit.
//!
//! One PE has a service for each state, and so each frame must also find the right one.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sidestep_lab::{Fabric, Service, Traffic, Transport};

use super::wire::{decapsulated, encapsulated, node_on, remote};
use crate::{
    drops,
    lone::{HOST, Lone, REMOTE},
    observe::{listen, objects},
};

/// A service's labels or VNIs are these plus its EVI, which is also its VLAN.
const SERVICE: u32 = 24_000;
const REDIRECT: u32 = 25_000;
const AT_BACKUP: u32 = 26_000;
const AT_REMOTE: u32 = 27_000;
const BACKUP_PE: u8 = 2;
const REMOTE_PE: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Circuit {
    Up,
    Blocked,
    Down,
}

#[derive(Clone, Copy)]
enum Fate {
    Delivered,
    Rerouted,
    Dropped(&'static str),
}

const TABLE: [(u32, Circuit, Fate); 6] = [
    (SERVICE, Circuit::Up, Fate::Delivered),
    (SERVICE, Circuit::Blocked, Fate::Dropped("blocked")),
    (SERVICE, Circuit::Down, Fate::Rerouted),
    (REDIRECT, Circuit::Up, Fate::Delivered),
    (REDIRECT, Circuit::Blocked, Fate::Delivered),
    (REDIRECT, Circuit::Down, Fate::Dropped("reroute_target_down")),
];

fn services(fabric: Fabric) -> &'static [Service] {
    match fabric.transport() {
        Transport::Vxlan => &[Service::Bridge],
        _ => &[Service::Bridge, Service::Vpws],
    }
}

fn evi(service: Service, circuit: Circuit) -> u32 {
    (if service == Service::Bridge { 100 } else { 200 }) + circuit as u32
}

fn service_config(fabric: Fabric, service: Service, circuit: Circuit) -> String {
    let (evi, transport) = (evi(service, circuit), fabric.transport_key(service));
    let key = if fabric.transport() == Transport::Vxlan { "vni" } else { "label" };
    let keys = format!("{transport}evi = {evi}\n{key} = {}", SERVICE + evi);
    let far = remote(fabric, REMOTE_PE, AT_REMOTE + evi);
    let head = match service {
        Service::Bridge => format!(
            "[[bridge]]\n{keys}\nremote_macs = [{{ mac = '02:aa:00:00:00:03', to = '{far}' }}]
            [[bridge.circuit]]\nmacs = ['02:ce:00:00:00:01']"
        ),
        Service::Vpws => format!("[[vpws]]\n{keys}\nremote = '{far}'\n[vpws.circuit]"),
    };
    format!(
        "{head}\nport = '{}'\nvlan = {evi}\nredirect_label = {}\nbackup = '{}'\nblocked = {}\n",
        if circuit == Circuit::Down { "other" } else { "ce" },
        REDIRECT + evi,
        remote(fabric, BACKUP_PE, AT_BACKUP + evi),
        circuit == Circuit::Blocked
    )
}

fn start(fabric: Fabric) -> Result<Lone> {
    let mut config = node_on(fabric);
    for &service in services(fabric) {
        let circuits = [Circuit::Up, Circuit::Blocked, Circuit::Down];
        config.extend(circuits.map(|circuit| service_config(fabric, service, circuit)));
    }
    let lone = Lone::start(&config)?;
    lone.site.set_link("other", false)?;
    for &service in services(fabric) {
        let evi = evi(service, Circuit::Down);
        let backup = remote(fabric, BACKUP_PE, AT_BACKUP + evi);
        lone.pe.wait_for_row("circuits", json!({"state": "rerouting", "backup": backup}))?;
    }
    Ok(lone)
}

/// What a frame with this tag is like in the core: VXLAN alone leaves the tag out.
fn in_the_core(fabric: Fabric, traffic: Traffic, vlan: u16) -> Result<Vec<u8>> {
    traffic.with_vlan((fabric.transport() != Transport::Vxlan).then_some(vlan)).frame(1)
}

/// Sends a frame from the PE that would use this kind of label.
fn send(lone: &Lone, fabric: Fabric, base: u32, evi: u32, frame: &[u8]) -> Result<()> {
    let from = if base == REDIRECT { BACKUP_PE } else { REMOTE_PE };
    lone.core.tap.send(&encapsulated(fabric, from, base + evi, frame))
}

fn check_cell(lone: &mut Lone, fabric: Fabric, base: u32, evi: u32, fate: Fate) -> Result<()> {
    lone.pe.ask("clear counters")?;
    let traffic = Traffic::new(REMOTE, HOST);
    let frame = in_the_core(fabric, traffic, 300)?;
    send(lone, fabric, base, evi, &frame)?;
    match fate {
        Fate::Delivered => {
            let tagged = traffic.with_vlan(Some(evi as u16)).frame(1)?;
            assert_eq!(lone.ce.expect(&traffic, 1)?, tagged);
            let role = if base == REDIRECT { "reroute" } else { "service" };
            let row = json!({"label": base + evi, "role": role, "evi": evi, "packets": 1});
            lone.pe.wait_for_row("labels", row)?;
        }
        Fate::Rerouted => {
            let sent = decapsulated(fabric, BACKUP_PE, &lone.core.expect(&traffic, 1)?);
            assert_eq!(sent, (AT_BACKUP + evi, frame));
            lone.pe.wait_for_row("circuits", json!({"evi": evi, "rerouted_packets": 1}))?;
        }
        Fate::Dropped(reason) => {
            lone.pe.wait_for_row("drops", json!({"reason": reason, "packets": 1}))?;
        }
    }
    lone.pe.wait_for_balance()?;
    let sent = u64::from(!matches!(fate, Fate::Dropped(_)));
    assert_eq!(lone.pe.total("ports", "tx_packets")?, sent);
    Ok(())
}

on_each!(only_a_service_label_is_blocked_or_rerouted: vxlan, vxlan_ipv6, mpls, mpls_udp);
fn only_a_service_label_is_blocked_or_rerouted(fabric: Fabric) -> Result<()> {
    let mut lone = start(fabric)?;
    for &service in services(fabric) {
        for (base, circuit, fate) in TABLE {
            check_cell(&mut lone, fabric, base, evi(service, circuit), fate)
                .with_context(|| format!("{service:?}, a label from {base}, {circuit:?}"))?;
        }
    }
    Ok(())
}

on_each!(a_customers_frame_goes_to_the_remote_label: vxlan, vxlan_ipv6, mpls, mpls_udp);
fn a_customers_frame_goes_to_the_remote_label(fabric: Fabric) -> Result<()> {
    let mut lone = start(fabric)?;
    for &service in services(fabric) {
        let (evi, traffic) = (evi(service, Circuit::Up), Traffic::new(HOST, REMOTE));
        lone.ce.tap.send(&traffic.with_vlan(Some(evi as u16)).frame(1)?)?;
        let sent = decapsulated(fabric, REMOTE_PE, &lone.core.expect(&traffic, 1)?);
        assert_eq!(sent, (AT_REMOTE + evi, in_the_core(fabric, traffic, evi as u16)?));
    }
    Ok(())
}

#[apply(live_test)]
fn a_redirect_vni_is_only_for_the_peer_and_no_vni_is_for_a_stranger() -> Result<()> {
    let fabric = Transport::Vxlan.into();
    let (lone, frame) = (start(fabric)?, Traffic::new(REMOTE, HOST).frame(1)?);
    lone.core.tap.send(&encapsulated(fabric, REMOTE_PE, REDIRECT + 100, &frame))?;
    lone.core.tap.send(&encapsulated(fabric, 9, SERVICE + 100, &frame))?;
    lone.pe.wait_for_row("drops", json!({"reason": "untrusted_source", "packets": 2}))?;
    assert_eq!(lone.pe.total("circuits", "tx_packets")?, 0);
    Ok(())
}

on_each!(trace_and_show_name_the_label: vxlan, mpls);
fn trace_and_show_name_the_label(fabric: Fabric) -> Result<()> {
    let (lone, frame) = (start(fabric)?, in_the_core(fabric, Traffic::new(REMOTE, HOST), 300)?);
    let (kind, word, unknown) = match fabric.transport() {
        Transport::Vxlan => ("vni", "VNI", "unknown_vni"),
        _ => ("mpls", "label", "unknown_label"),
    };
    let mut trace = listen(&lone.pe, &["trace", "4", "--json"])?;
    let mut packets = objects(&mut trace);
    for (base, evi, fate) in [
        (SERVICE, 100, json!(["delivered", null])),
        (SERVICE, 102, json!(["rerouted", null])),
        (REDIRECT, 102, json!(["dropped", "reroute_target_down"])),
        (SERVICE, 999, json!(["dropped", unknown])),
    ] {
        send(&lone, fabric, base, evi, &frame)?;
        let packet = packets.next().unwrap();
        assert_eq!(json!([packet["decision"], packet["drop_reason"]]), fate, "{packet}");
        // As with SIDs, the field is only for our own. The steps name any.
        let ours = (evi != 999).then_some(base + evi);
        assert_eq!((&packet["label"], &packet["sid"]), (&json!(ours), &Value::Null));
        let steps = packet["steps"].to_string();
        assert!(steps.contains(word) && steps.contains(&(base + evi).to_string()), "{packet}");
    }
    assert!(trace.wait()?.success());
    assert_eq!(drops(&lone.pe, unknown)?, 1);

    let row = json!({"label": REDIRECT + 102, "kind": kind, "circuit": "other.102"});
    assert_eq!(lone.pe.rows("labels", &row)?.len(), 1);
    assert!(lone.pe.ask("show labels")?.contains(&(SERVICE + 100).to_string()));
    assert!(lone.pe.show("sids")?.is_empty());
    Ok(())
}
