//! A segment whose two PEs are in different ASes, with a Sidestep border between them
//! (fast-reroute draft §7.3).
//!
//! ```text
//!            ┌─ pe1 ── west ── border ──┐
//! customer ──┤                         east ── pe3 ── remote
//!            └─ pe2 ────────────────────┘
//! ```
//!
//! pe1 and the border share the route server `inside`, and pe2 and pe3 share `other`. The border's
//! second server, `outside`, has an eBGP session with `other`.

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::json;
use sidestep_lab::{Daemon, Host, Site, Stream};

/// The border's next hop in each AS.
const WEST: &str = "192.0.2.9";
const EAST: &str = "203.0.113.9";

fn start_server(site: &Site, name: &str) -> Result<Daemon> {
    let session = |own, far, asn| {
        format!(
            "bgp.listen = '127.0.0.{own}:179'
            bgp.neighbor = [{{ address = '127.0.0.{far}', asn = {asn}, bfd = false }}]"
        )
    };
    let (id, asn, bgp) = match name {
        "inside" => (101, 65001, String::new()),
        "outside" => (102, 65001, session(1, 2, 65002)),
        _ => (103, 65002, session(2, 1, 65001)),
    };
    let config =
        format!("router_id = '192.0.2.{id}'\nasn = {asn}\ngrpc = 'unix:{name}.sock'\n{bgp}");
    site.start("route-server", name, &config)
}

/// The keys of node N, whose transport label is 16000 + N.
fn node(name: &str, number: u8) -> Result<String> {
    let cpus = Site::cpus()?;
    Ok(format!(
        "node = {{ name = '{name}', address = '192.0.2.{number}', label = 1600{number}, socket = '{name}.sock' }}
        dpdk = {{ workers = [{}], poll = 'adaptive', hugepages = false }}\n",
        cpus[usize::from(number) % cpus.len()]
    ))
}

fn route(to: u8, subnet: &str) -> String {
    format!("[[route]]\nprefix = '192.0.2.{to}/32'\nvia = '{subnet}.{to}'\nlabels = [1600{to}]\n")
}

fn start_pe(site: &Site, pe: u8) -> Result<Daemon> {
    let (server, asn, subnet, border, routes) = match pe {
        1 => ("inside", 65001, "198.51.100", WEST, route(9, "198.51.100")),
        _ => {
            let to_border = format!("[[route]]\nprefix = '{EAST}/32'\nvia = '{EAST}'\n");
            ("other", 65002, "203.0.113", EAST, to_border + &route(5 - pe, "203.0.113"))
        }
    };
    let segment = match pe {
        3 => "",
        _ => {
            "segment = [{ port = 'ce', esi = '00:11:22:33:44:55:66:77:88:99', mode = 'single-active' }]"
        }
    };
    let config = format!(
        "{}evpn = {{ router_id = '192.0.2.{pe}', asn = {asn}, borders = ['{border}'], df_wait = '300ms' }}
        route_server = {{ kind = 'sidestep', address = 'unix:{server}.sock' }}
        port = [
            {{ name = 'core', role = 'core', device = 'net_tap0,iface=core{pe}', address = '{subnet}.{pe}/24' }},
            {{ name = 'ce', role = 'access', device = 'net_tap1,iface=ce{pe}' }},
        ]
        bridge = [{{ evi = 100, transport = 'mpls', route_targets = ['1:100'], circuit = [{{ port = 'ce' }}] }}]
        {segment}\n{routes}",
        node(&format!("pe{pe}"), pe)?
    );
    let daemon = site.start("run", &format!("pe{pe}"), &config)?;
    site.plug(&format!("core{pe}"), if pe == 1 { "west" } else { "east" })?;
    site.plug(&format!("ce{pe}"), if pe == 3 { "far" } else { "near" })?;
    Ok(daemon)
}

fn start_border(site: &Site) -> Result<Daemon> {
    let config = format!(
        "{}port = [
            {{ name = 'west', role = 'core', device = 'net_tap0,iface=west9', address = '198.51.100.9/24' }},
            {{ name = 'east', role = 'core', device = 'net_tap1,iface=east9', address = '{EAST}/24' }},
        ]
        [border]
        inside = {{ kind = 'sidestep', address = 'unix:inside.sock' }}
        outside = {{ kind = 'sidestep', address = 'unix:outside.sock' }}
        outside_next_hop = '{EAST}'\n{}",
        node("border", 9)?,
        [route(1, "198.51.100"), route(2, "203.0.113"), route(3, "203.0.113")].concat()
    );
    let border = site.start("run", "border", &config)?;
    site.plug("west9", "west")?;
    site.plug("east9", "east")?;
    Ok(border)
}

struct Net {
    pes: [Daemon; 3],
    border: Daemon,
    inside: Daemon,
    _servers: [Daemon; 2],
    customer: Host,
    remote: Host,
    site: Site,
}

impl Net {
    fn start() -> Result<Self> {
        let site = Site::new(crate::binary())?;
        let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
        for (switch, ports) in
            [("west", &[][..]), ("east", &[]), ("near", &["customer"]), ("far", &["remote"])]
        {
            site.switch(switch, ports)?;
        }
        let inside = start_server(&site, "inside")?;
        let _servers = [start_server(&site, "outside")?, start_server(&site, "other")?];
        let border = start_border(&site)?;
        let pes = [start_pe(&site, 1)?, start_pe(&site, 2)?, start_pe(&site, 3)?];
        let net = Self { pes, border, inside, _servers, customer, remote, site };
        net.wait_for_roles()?;
        net.customer.wait_to_reach(&net.remote)?;
        net.pes[2]
            .wait_for_row("routes", json!({"mac": net.customer.mac_text(), "next_hop": EAST}))?;
        Ok(net)
    }

    fn wait_for_roles(&self) -> Result<()> {
        for (pe, role) in self.pes.iter().zip(["df", "bdf"]) {
            pe.wait_for_row("segments", json!({"role": role, "bdf": "192.0.2.2"}))?;
            pe.wait_for_row("circuits", json!({"protected": true}))?;
        }
        Ok(())
    }
}

#[apply(live_test)]
fn a_reroute_crosses_the_border_and_a_servers_restart_costs_nothing() -> Result<()> {
    let mut net = Net::start()?;
    // pe1's backup is a label of the border's, which leads to pe2's redirect label.
    let redirect = net.pes[1].wait_for_row("labels", json!({"role": "reroute"}))?;
    let to = format!("192.0.2.2 label {}", redirect["label"]);
    let swap = net.border.wait_for_row("labels", json!({"role": "swap", "to": to}))?;
    let backup = format!("{WEST} label {}", swap["label"]);
    net.pes[0].wait_for_row("circuits", json!({"backup": backup}))?;

    let mut stream = Stream::between(&net.remote, &net.customer)?;
    net.inside.signal(Signal::SIGKILL)?;
    net.border.wait_for_row("peers", json!({"name": "inside", "state": "connecting"}))?;
    stream.run_for(500)?;
    net.inside = start_server(&net.site, "inside")?;
    net.border.wait_for_row("peers", json!({"name": "inside", "state": "established"}))?;
    net.pes[0].wait_for_row("peers", json!({"state": "established"}))?;
    net.wait_for_roles()?;

    net.inside.pause(|| net.site.set_link("ce1", false).and_then(|()| stream.run_for(200)))?;
    net.pes[1].wait_for_row("segments", json!({"role": "df"}))?;
    stream.run_for(1000)?;
    let tally = stream.finish()?;
    assert!(tally.lost <= 1 && tally.duplicated == 0, "{tally:?}");
    let rerouted = net.pes[1].wait_for_row("labels", json!({"role": "reroute"}))?;
    assert!(rerouted["packets"].as_u64() > Some(100), "{rerouted}");
    Ok(())
}

#[apply(live_test)]
fn the_other_as_hears_of_a_dead_pe_by_the_borders_bfd() -> Result<()> {
    let mut net = Net::start()?;
    net.border.wait_for_row("bfd", json!({"address": "192.0.2.1", "state": "up"}))?;
    // Without its server, no withdrawal comes for the whole stale time.
    net.inside.signal(Signal::SIGKILL)?;
    net.pes[0].signal(Signal::SIGKILL)?;
    net.pes[2].wait_for_no_row("routes", json!({"next_hop": EAST}))?;
    net.pes[1].wait_for_row("segments", json!({"role": "df"}))?;
    net.customer.wait_to_reach(&net.remote)?;
    let kept = net.border.wait_for_row("peers", json!({"name": "inside"}))?;
    assert!(kept["received"].as_u64() > Some(0), "the routes have merely expired");
    Ok(())
}
