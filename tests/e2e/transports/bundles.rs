//! Several VLANs in one EVI (rfc7432bis §6), on a single-active segment.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{
    Fabric, Mode, Plan, RouteServer, Service, Stream, Traffic, Triangle, wait_until,
};

use crate::binary;

/// Each tag of the VLAN-aware bundle, and the PE that it elects.
const DFS: [(u16, u8); 2] = [(10, 1), (11, 2)];

/// Adds a bridge on the transport of the triangle's own, which takes the hosts' untagged frames.
fn with_bridge(config: &str, keys: &str) -> String {
    let transport = config.lines().find(|line| line.trim().starts_with("transport")).unwrap_or("");
    format!("{config}[[bridge]]\n{transport}\nevi = 7\n{keys}\n")
}

/// Without AC-DF, all its tags would have one DF.
fn with_vlan_aware_bundle(_: u8, config: String) -> String {
    let config = config.replace("[[segment]]", "[[segment]]\nac_df = true");
    let vnis = if config.contains("vxlan") { "vni = '7010-7011'" } else { "" };
    let keys = "ethernet_tag = '10-11'\ncircuit = [{ port = 'ce', vlan = '10-11' }]";
    with_bridge(&config, &format!("{vnis}\n{keys}"))
}

fn with_vlan_bundle(_: u8, config: String) -> String {
    with_bridge(&config, "circuit = [{ port = 'ce', vlans = [20, '30-39'] }]")
}

fn start(fabric: Fabric, edit: fn(u8, String) -> String) -> Result<Triangle> {
    let plan = Plan::new(Service::Bridge, Mode::SingleActive).with(RouteServer::Sidestep);
    Triangle::start_on(binary(), Plan { edit, ..plan }, fabric)
}

fn wait_for_dfs(net: &Triangle) -> Result<()> {
    for (tag, df) in DFS {
        let circuit = format!("ce.{tag}");
        net.pe(df).wait_for_row("segments", json!({"circuit": circuit, "role": "df"}))?;
        net.pe(3 - df).wait_for_row("segments", json!({"circuit": circuit, "role": "bdf"}))?;
        net.pe(df).wait_for_row("circuits", json!({"name": circuit, "protected": true}))?;
    }
    Ok(())
}

/// Fails unless the stream's frames have reached the host as they were sent, tag and all.
fn assert_unchanged(stream: &mut Stream) -> Result<()> {
    let traffic = stream.traffic;
    for frame in stream.capture.incoming()? {
        if let Some(number) = traffic.number(&frame.bytes) {
            assert_eq!(frame.bytes, traffic.frame(number)?);
        }
    }
    Ok(())
}

on_each!(a_vlan_aware_bundle_elects_and_reroutes_for_each_tag: srv6, vxlan, mpls);
fn a_vlan_aware_bundle_elects_and_reroutes_for_each_tag(fabric: Fabric) -> Result<()> {
    let mut net = start(fabric, with_vlan_aware_bundle)?;
    let customer = net.customer.mac;
    // One MAC speaks in both tables, so the remote PE needs two ways to it.
    let _chatter = DFS.map(|(tag, _)| {
        let traffic = Traffic { rate: 200, ..Traffic::new(customer, [0xff; 6]) };
        Stream::start(traffic.with_vlan(Some(tag)), &net.customer, &net.remote).unwrap()
    });
    for (cut_tag, pe) in DFS {
        wait_for_dfs(&net)?;
        for (tag, df) in DFS {
            // After a hand-back, the remote PE goes on sending to the old DF for a moment.
            wait_until("the remote PE to send to the DF", || {
                let host = json!({"mac": net.customer.mac_text(), "evi": 7, "ethernet_tag": tag});
                let rows = net.pe3.rows("macs", &host)?;
                let ends = rows.iter().flat_map(|row| row["tunnels"].as_array().unwrap());
                let ends: Vec<_> = ends.filter_map(|end| end.as_str()).collect();
                // A SID starts as its PE's address does.
                let pe = fabric.address(df).replace("::1", ":");
                Ok(matches!(ends[..], [end] if end.starts_with(&pe)))
            })?;
        }
        let mut streams = DFS.map(|(tag, _)| {
            let traffic = Traffic { rate: 1000, ..Traffic::new(net.remote.mac, customer) };
            Stream::start(traffic.with_vlan(Some(tag)), &net.remote, &net.customer).unwrap()
        });
        streams[0].run_for(100)?;
        net.pe(pe).ask("clear counters")?;
        net.pause_route_servers(|net| net.cut(pe).and_then(|()| streams[0].run_for(200)))?;

        for (stream, (tag, _)) in streams.iter_mut().zip(DFS) {
            let tally = stream.finish()?;
            assert!(tally.lost <= 1 && tally.duplicated == 0, "tag {tag}: {tally:?}");
            assert_unchanged(stream)?;
            let circuit =
                net.pe(pe).wait_for_row("circuits", json!({"name": format!("ce.{tag}")}))?;
            let rerouted = circuit["rerouted_packets"].as_u64().unwrap();
            assert!(if tag == cut_tag { rerouted > 100 } else { rerouted == 0 }, "{circuit}");
        }
        net.restore(pe)?;
    }
    Ok(())
}

on_each!(a_vlan_bundle_keeps_its_tags_also_in_a_reroute: srv6, vxlan, mpls_udp);
fn a_vlan_bundle_keeps_its_tags_also_in_a_reroute(fabric: Fabric) -> Result<()> {
    let mut net = start(fabric, with_vlan_bundle)?;
    let role = net.pe1.wait_for_row("segments", json!({"evi": 7, "bdf": fabric.address(2)}))?;
    assert_eq!(role["role"], "df");
    net.pe1.wait_for_row("circuits", json!({"evi": 7, "protected": true}))?;
    let traffic = |from, to, vlan| Traffic { rate: 1000, ..Traffic::new(from, to) }.with_vlan(vlan);
    let (customer, remote) = (net.customer.mac, net.remote.mac);

    // The bundle has one table, so a host that speaks in one VLAN is known in all.
    let mut up = Stream::start(traffic(customer, [0xff; 6], Some(39)), &net.customer, &net.remote)?;
    net.pe3.wait_for_row("macs", json!({"mac": net.customer.mac_text(), "evi": 7}))?;
    let mut down = [20, 30].map(|vlan| {
        Stream::start(traffic(remote, customer, Some(vlan)), &net.remote, &net.customer).unwrap()
    });
    down[0].run_for(100)?;
    net.pause_route_servers(|net| net.cut(1).and_then(|()| down[0].run_for(200)))?;

    for stream in &mut down {
        let tally = stream.finish()?;
        assert!(tally.lost <= 1 && tally.duplicated == 0, "{tally:?}");
        assert_unchanged(stream)?;
    }
    let circuit = net.pe1.wait_for_row("circuits", json!({"evi": 7}))?;
    assert!(circuit["rerouted_packets"].as_u64() > Some(200), "{circuit}");
    up.finish()?;
    assert_unchanged(&mut up)
}
