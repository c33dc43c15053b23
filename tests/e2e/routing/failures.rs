//! Routed traffic through link cuts, and the death of a PE.

use std::collections::BTreeSet;

use anyhow::Result;
use etherparse::{NetSlice, SlicedPacket};
use serde_json::json;
use sidestep_lab::{Fabric, Fault, Mode, Program, Stream, wait_until};

use super::{BEHIND_CUSTOMER, Net};
use crate::{drops, ipv4_host::transfer_by_tcp};

const RATE: u32 = 1000;

impl Net {
    /// Streams to the customer: to each of its addresses, and to the prefix behind it.
    fn streams(&self) -> Result<Vec<Stream>> {
        let ([from4, from6], [to4, to6]) = (self.remote, self.customer);
        let mut streams = Vec::new();
        for addresses @ [_, to] in [[from4, to4], [from6, to6], [from4, BEHIND_CUSTOMER.parse()?]] {
            self.pair.remote.wait_to_reach_address(to)?;
            streams.push(Stream::routed(&self.pair.remote, &self.pair.customer, addresses, RATE)?);
        }
        Ok(streams)
    }

    fn wait_for_host_routes(&self, pes: &[u8]) -> Result<()> {
        ["10.1.0.2/32", "fd00:1::2/128"].iter().try_for_each(|host| self.wait_for_paths(host, pes))
    }

    fn freeze_route_servers(
        &mut self,
        meanwhile: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let pauses = Vec::from_iter(self.pair.route_servers().into_iter().map(Fault::StandsStill));
        pauses.iter().try_for_each(|&pause| self.pair.inject(pause))?;
        meanwhile(self)?;
        pauses.iter().try_for_each(|&pause| self.pair.repair(pause))
    }

    fn rerouted_by(&self, pe: u8) -> Result<u64> {
        self.pair.pe(pe)?.total("circuits", "rerouted_packets")
    }
}

/// Both PEs on the way route a packet once, whether or not it is rerouted.
fn assert_whole(streams: Vec<Stream>) -> Result<()> {
    for mut stream in streams {
        let (tally, traffic) = (stream.finish()?, stream.traffic);
        assert_eq!((tally.lost, tally.duplicated), (0, 0), "{tally:?}");
        let frames =
            stream.capture.incoming()?.filter(|frame| traffic.number(&frame.bytes).is_some());
        let hop_limits =
            frames.map(|frame| match SlicedPacket::from_ethernet(&frame.bytes).unwrap().net {
                Some(NetSlice::Ipv4(packet)) => packet.header().ttl(),
                Some(NetSlice::Ipv6(packet)) => packet.header().hop_limit(),
                _ => panic!("a frame is not IP"),
            });
        assert_eq!(BTreeSet::from_iter(hop_limits), [62].into());
    }
    Ok(())
}

fn cut_one_link(net: &mut Net) -> Result<()> {
    let streams = net.streams()?;
    net.wait_for_host_routes(if net.pair.plan.mode == Mode::AllActive { &[1, 2] } else { &[1] })?;
    net.freeze_route_servers(|net| {
        net.pair.inject(Fault::CustomerLink(1))?;
        streams[0].run_for(RATE / 2)
    })?;
    assert!(net.rerouted_by(1)? > 300);
    net.wait_for_host_routes(&[2])?;
    net.wait_for_paths("203.0.113.0/24", &[2])?;
    // Then past the hold time, at whose end pe1 forgets the host.
    net.pair.pe(1)?.wait_for_no_row("neighbors", json!({"origin": "snooped"}))?;
    streams[0].run_for(RATE / 5)?;
    assert_whole(streams)
}

fn tcp_crosses_a_cut_loses_nothing_and_two_cuts_make_no_loop(fabric: Fabric) -> Result<()> {
    Net::run(Mode::AllActive, fabric, |net| {
        let (customer, remote) = (&net.pair.customer.namespace, &net.pair.remote.namespace);
        for family in 0..2 {
            transfer_by_tcp(remote, customer, net.customer[family])?;
            transfer_by_tcp(customer, remote, net.remote[family])?;
        }
        cut_one_link(net)?;

        net.pair.repair(Fault::CustomerLink(1))?;
        net.pair.converge()?;
        let streams = net.streams()?;
        net.wait_for_host_routes(&[1, 2])?;
        let before = net.rerouted_by(1)? + net.rerouted_by(2)?;
        net.freeze_route_servers(|net| {
            [1, 2].into_iter().try_for_each(|pe| net.pair.inject(Fault::CustomerLink(pe)))?;
            streams[0].run_for(RATE / 4)?;
            let sent: u32 = streams.iter().map(Stream::sent).sum();
            drop(streams);
            let (pe1, pe2) = (net.pair.pe(1)?, net.pair.pe(2)?);
            let dropped = |reason| anyhow::Ok(drops(pe1, reason)? + drops(pe2, reason)?);
            // Once a PE has heard of the other's cut, it no longer reroutes at all.
            wait_until("the pair to drop what neither can deliver", || {
                Ok(dropped("reroute_target_down")? + dropped("circuit_down")? > 500)
            })?;
            // A loop would reroute each packet again and again, or route it until its TTL ran out.
            assert!(net.rerouted_by(1)? + net.rerouted_by(2)? - before <= sent.into());
            assert_eq!(dropped("hop_limit")?, 0);
            Ok(())
        })
    })
}

on_each!(tcp_crosses_a_cut_loses_nothing_and_two_cuts_make_no_loop: srv6, vxlan, mpls, mpls_udp);

#[apply(live_test)]
fn a_cut_on_a_single_active_segment_loses_no_routed_packet() -> Result<()> {
    Net::run(Mode::SingleActive, Fabric::default(), cut_one_link)
}

#[apply(live_test)]
fn a_host_is_routed_to_by_the_proxy_route_after_the_pe_that_learned_it_dies() -> Result<()> {
    Net::run(Mode::AllActive, Fabric::default(), |net| {
        let ([from, _], [to, _]) = (net.remote, net.customer);
        net.pair.remote.wait_to_reach_address(to)?;
        net.wait_for_paths("10.1.0.2/32", &[1, 2])?;
        // From here on the host answers no ARP, so no PE can learn it anew.
        net.pair.customer.namespace.ip("link set eth0 arp off")?;
        let origins = [1, 2].map(|pe| {
            let rows = net.pair.pe(pe).unwrap().rows("neighbors", &json!({"ip": to})).unwrap();
            rows[0]["origin"].as_str().unwrap().to_owned()
        });
        let (learner, proxy) = match origins.each_ref().map(String::as_str) {
            ["snooped", "proxy"] => (1, 2),
            ["proxy", "snooped"] => (2, 1),
            other => anyhow::bail!("just one PE should have learned the host: {other:?}"),
        };

        net.pair.inject(Fault::Killed(Program::Pe(learner)))?;
        net.wait_for_paths("10.1.0.2/32", &[proxy])?;
        let (pe3, next_hop) = (net.pair.pe(3)?, net.pair.fabric().address(proxy));
        let route = pe3.wait_for_row("routes", json!({"ip": to, "next_hop": next_hop}))?;
        assert!(
            route["communities"] == json!(["proxy"]) && route["vrf_sid"].is_string(),
            "{route}"
        );
        let stream = Stream::routed(&net.pair.remote, &net.pair.customer, [from, to], RATE)?;
        stream.run_for(RATE / 2)?;
        assert_whole(vec![stream])
    })
}
