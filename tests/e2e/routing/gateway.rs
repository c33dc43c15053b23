//! The gateway as a kernel host and an operator see it.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Fabric, Host, Mode, Stream, Subnet};

use super::Net;
use crate::drops;

/// Returns what one ping with these options prints, whether or not it is answered.
fn ping(host: &Host, options: &str) -> String {
    host.namespace
        .run(&format!("ping -n -c 1 -w 5 {options}"))
        .unwrap_or_else(|error| error.to_string())
}

#[apply(live_test)]
fn a_host_gets_a_routers_answers_and_errors() -> Result<()> {
    Net::run(Mode::AllActive, Fabric::default(), |net| {
        let remote = &net.pair.remote;
        // The customer has sent no IPv6 yet, so this one packet has to wait for its MAC.
        let first = ping(remote, "fd00:1::2");
        assert!(first.contains("icmp_seq=1 ttl=62"), "{first}");

        let gateways = [Subnet::REMOTE, Subnet::CUSTOMER].map(Subnet::gateway_addresses);
        for (family, customer) in net.customer.into_iter().enumerate() {
            for (hops, gateway) in (1..).zip(gateways.map(|both| both[family])) {
                remote.ping_address(gateway)?;
                let expired = ping(remote, &format!("-t {hops} {customer}"));
                assert!(
                    expired.contains(&format!("From {gateway} ")) && expired.contains("exceeded"),
                    "{expired}"
                );
            }
        }
        for (to, error) in [
            ("10.9.0.1", "Net Unreachable"),
            ("fd00:9::1", "No route"),
            // An address of the underlay is no more reachable than any other.
            ("2001:db8:1::1", "No route"),
            ("10.1.0.77", "Host Unreachable"),
        ] {
            let answer = ping(remote, to);
            assert!(answer.contains(error), "{answer}");
        }
        assert!(ping(remote, "fe80::200:5eff:fe00:101%eth0").contains("ttl=64"));
        assert_eq!(drops(net.pair.pe(3)?, "no_vrf_route")?, 3);
        Ok(())
    })
}

#[apply(live_test)]
fn a_reload_loses_no_packet_and_trace_names_the_route() -> Result<()> {
    Net::run(Mode::AllActive, Fabric::default(), |net| {
        let ([from, _], [to, _]) = (net.remote, net.customer);
        net.pair.remote.wait_to_reach_address(to)?;
        net.wait_for_paths("10.1.0.2/32", &[1, 2])?;
        let mut stream = Stream::routed(&net.pair.remote, &net.pair.customer, [from, to], 1000)?;
        for pe in 1..=3 {
            stream.run_for(100)?;
            let more = format!("[[vrf.route]]\nprefix = '10.{pe}.0.0/16'\ndiscard = true\n");
            assert!(net.pair.reload(pe, &more)?.contains("1 changed"));
        }
        net.wait_for_paths("10.2.0.0/16", &[2])?;

        let pe3 = net.pair.pe(3)?;
        let traced = pe3.ask("trace 1 --port=ce")?;
        assert!(
            traced.contains("VRF red routes 10.1.0.2 by 10.1.0.2/32: 2001:db8:1:3388::"),
            "{traced}"
        );
        let tally = stream.finish()?;
        assert_eq!((tally.lost, tally.duplicated), (0, 0));
        let vrf = pe3.wait_for_row("vrfs", json!({"name": "red", "rd": "192.0.2.3:5000"}))?;
        assert!(vrf["routed_packets"].as_u64() >= Some(tally.sent.into()), "{vrf}");
        Ok(())
    })
}
