//! Kernel hosts in one I-SID, behind a pair and a remote PE with a route server each.

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{Fabric, Fault, Mode, Pair, PairPlan, Site, Stream, Traffic, Transport};

use crate::{
    assert_broadcasts_arrive_once, binary,
    ipv4_host::transfer_by_tcp,
    lone::{self, Lone},
    observe, tshark,
};

/// The backbone takes the transport of the first service. The even I-SID makes pe1 the DF.
fn config(_: u8, config: String) -> String {
    let transport = config.lines().find(|line| line.trim().starts_with("transport")).unwrap_or("");
    let timers = "[evpn]\ndf_wait = '300ms'\nhandover_time = '300ms'\nhold_time = '3s'";
    format!(
        "{}[[bridge]]\n{transport}\nevi = 900
        [[pbb]]\nisid = 70000\nbackbone = 900\ncircuit = [{{ port = 'ce', vlan = 'untagged' }}]\n",
        config.replace("[evpn]", timers).replace("[[segment]]", "[[segment]]\nac_df = true")
    )
}

/// Runs a test once the hosts have talked.
fn run(mode: Mode, fabric: Fabric, test: impl FnOnce(&mut Pair) -> Result<()>) -> Result<()> {
    let mut net =
        Pair::start_on(binary(), PairPlan { edit: config, ..PairPlan::new(mode) }, fabric)?;
    let start = |net: &Pair| {
        net.pe(1)?.wait_for_row("segments", json!({"evi": 900, "role": "df"}))?;
        net.pe(1)?.wait_for_row("circuits", json!({"isid": 70000, "protected": true}))?;
        net.remote.wait_to_reach(&net.customer)?;
        wait_for_customer_behind(net, 1)
    };
    start(&net).and_then(|()| test(&mut net)).with_context(|| net.log())
}

fn wait_for_customer_behind(net: &Pair, pe: u8) -> Result<()> {
    let backbone_mac =
        net.pe(pe)?.wait_for_row("circuits", json!({"isid": 70000}))?["backbone_mac"].clone();
    let row =
        json!({"mac": net.customer.mac_text(), "backbone_mac": backbone_mac, "origin": "learned"});
    net.pe(3)?.wait_for_row("macs", row).map(drop)
}

fn assert_whole(mut stream: Stream) -> Result<()> {
    let tally = stream.finish()?;
    assert_eq!((tally.lost, tally.duplicated), (0, 0), "{tally:?}");
    Ok(())
}

fn talk_and_cut(net: &mut Pair) -> Result<()> {
    for (from, to) in [(&net.remote, &net.customer), (&net.customer, &net.remote)] {
        transfer_by_tcp(&from.namespace, &to.namespace, to.address)?;
        from.ping(to, 1500)?;
        assert_broadcasts_arrive_once(from, to)?;
    }
    let host_routes = net.pe(3)?.rows("routes", &json!({"mac": net.customer.mac_text()}))?;
    assert!(host_routes.is_empty(), "{host_routes:?}");

    let stream = Stream::between(&net.remote, &net.customer)?;
    stream.run_for(500)?;
    let pauses = Vec::from_iter(net.route_servers().into_iter().map(Fault::StandsStill));
    pauses.iter().try_for_each(|&pause| net.inject(pause))?;
    net.inject(Fault::CustomerLink(1))?;
    stream.run_for(2500)?;
    pauses.iter().try_for_each(|&pause| net.repair(pause))?;
    let circuit = net.pe(1)?.wait_for_row("circuits", json!({"isid": 70000}))?;
    assert!(circuit["rerouted_packets"].as_u64() > Some(500), "{circuit}");

    let of_pe1 = json!({"mac": circuit["backbone_mac"], "next_hop": net.fabric().address(1)});
    net.pe(3)?.wait_for_no_row("routes", of_pe1)?;
    stream.run_for(1000)?;
    assert_whole(stream)?;
    net.customer.ping(&net.remote, 84)?;
    wait_for_customer_behind(net, 2)
}

on_each!(hosts_talk_and_an_all_active_cut_loses_nothing: srv6, mpls);
fn hosts_talk_and_an_all_active_cut_loses_nothing(fabric: Fabric) -> Result<()> {
    run(Mode::AllActive, fabric, talk_and_cut)
}

on_each!(hosts_talk_and_a_single_active_cut_loses_nothing: srv6, mpls_udp);
fn hosts_talk_and_a_single_active_cut_loses_nothing(fabric: Fabric) -> Result<()> {
    run(Mode::SingleActive, fabric, talk_and_cut)
}

#[apply(live_test)]
fn a_shut_circuit_withdraws_its_a_d_per_isid_route_and_tshark_reads_the_backbone() -> Result<()> {
    run(Mode::SingleActive, Transport::Mpls.into(), |net| {
        let mut links = net.capture_links()?;
        let stream = Stream::between(&net.remote, &net.customer)?;
        let of_pe1 = |kind| json!({"type": kind, "next_hop": net.fabric().address(1)});
        let route = net.pe(2)?.wait_for_row("routes", of_pe1("ad-per-isid"))?;
        assert_eq!((&route["tag"], &route["route_targets"]), (&json!(70000), &json!([])));
        assert!(net.pe(3)?.rows("routes", &of_pe1("ad-per-isid"))?.is_empty());

        net.pe(1)?.ask("circuit down ce.untagged")?;
        net.pe(2)?.wait_for_no_row("routes", of_pe1("ad-per-isid"))?;
        net.pe(2)?.wait_for_row("segments", json!({"evi": 900, "role": "df"}))?;
        // The silent customer is flushed by the sequence number, and is then found by flooding.
        let mut flush = of_pe1("mac-ip");
        flush["communities"] = json!(["sequence=1"]);
        net.pe(3)?.wait_for_row("routes", flush)?;
        net.pe(3)?.wait_for_no_row(
            "macs",
            json!({"mac": net.customer.mac_text(), "backbone_mac": "0a:02:c0:00:02:01"}),
        )?;
        stream.run_for(500)?;
        assert_whole(stream)?;
        assert_eq!(net.pe(2)?.rows("routes", &of_pe1("segment"))?.len(), 1);

        let labels = net.pe(1)?.rows("labels", &json!({"evi": 900}))?;
        let rules = labels.iter().filter(|row| row["role"] != "reroute");
        let rules =
            Vec::from_iter(rules.map(|row| format!("-dmpls.label=={},pwethcw", row["label"])));
        let mut options = vec!["-Yieee8021ah && udp.dstport == 9", "-Tfields", "-eieee8021ah.isid"];
        options.extend(["-eeth.dst", "-Eoccurrence=l", "-e_ws.expert.message"]);
        options.extend(rules.iter().map(String::as_str));
        let text = tshark(&Site::new(binary())?, &mut links[0].1, &options)?;
        let lines = std::collections::BTreeSet::from_iter(text.lines());
        assert_eq!(lines, ["70000\t01:1e:83:01:11:70\t", "70000\t0a:02:c0:00:02:01\t"].into());
        Ok(())
    })
}

#[apply(live_test)]
fn trace_reads_the_i_tag_and_each_isid_has_metrics_of_its_own() -> Result<()> {
    let services = format!(
        "[metrics]\n[evpn]\nrouter_id = '192.0.2.1'\nasn = 65000\n[route_server]\n{}
        [[bridge]]\nevi = 900\nfunction = 0xe001
        [[pbb]]\nisid = '7-8'\nbackbone = 900\ncircuit = [{{ port = 'ce', vlan = '7-8' }}]",
        Site::ROUTE_SERVER
    );
    let mut lone = Lone::start(&(lone::node() + &services))?;
    lone.pe.wait_for_row("circuits", json!({"isid": 8, "state": "forwarding"}))?;
    let mut trace = observe::listen(&lone.pe, &["trace", "2", "--json"])?;
    let (mut packets, traffic) =
        (observe::objects(&mut trace), Traffic::new(lone::REMOTE, lone::HOST));
    for (isid, fate) in [(9, json!(["dropped", "unknown_isid"])), (8, json!(["delivered", null]))] {
        let header = [0x0a, 0, 192, 0, 2, 1, 0x0a, 0, 192, 0, 2, 3, 0x88, 0xe7, 0, 0, 0, isid];
        let frame = [&header[..], &traffic.frame(0)?].concat();
        lone.core.tap.send(&lone::encapsulated("2001:db8:1:e001::", &frame))?;
        let packet = packets.next().unwrap();
        assert_eq!(json!([packet["decision"], packet["drop_reason"]]), fate);
        let step =
            format!("backbone frame from 0a:00:c0:00:02:03 to 0a:00:c0:00:02:01, I-SID {isid}");
        assert_eq!(packet["steps"][2], step);
    }
    assert_eq!(lone.ce.expect(&traffic, 0)?, traffic.with_vlan(Some(8)).frame(0)?);

    lone.pe
        .wait_for_row("macs", json!({"ethernet_tag": 8, "backbone_mac": "0a:00:c0:00:02:03"}))?;
    let metrics = observe::scrape(&lone.site)?;
    let series = metrics.lines().filter_map(|line| line.strip_prefix("sidestep_service_macs"));
    let ends = Vec::from_iter(series.filter_map(|line| line.rsplit(',').next()));
    assert_eq!(ends, ["sid=\"2001:db8:1:e001::\"} 0", "isid=\"7\"} 0", "isid=\"8\"} 1"]);
    Ok(())
}
