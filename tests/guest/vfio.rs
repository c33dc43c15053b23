//! Static PEs on PCI NICs.

use std::fs;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Mode, Plan, Service, Traffic, Triangle};

use crate::{machine, stream};

fn triangle() -> Result<Triangle> {
    // Either PE has the other as its backup, and forwards.
    let (site, plan) = (machine::site()?, Plan::new(Service::Vpws, Mode::AllActive));
    let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
    let [pe1, pe2] = [1, 2].map(|pe| machine::start_pe(&site, &plan, pe));
    let (pe1, pe2, pe3) = (pe1?, pe2?, machine::start_pe3(&site, &plan)?);
    site.switch("near", &["customer", "ce1", "ce2"])?;
    for uplink in ["ce1", "ce2"] {
        site.namespace.ip(&format!("link set {uplink} type bridge_slave isolated on"))?;
    }
    let net = Triangle { pe1, pe2, pe3, route_servers: Vec::new(), customer, remote, plan, site };
    net.send_by(1)?;
    net.converge().map(|()| net)
}

/// A frame of the whole MTU under a VLAN tag each way, and a bare header.
fn exchange_extreme_frames(net: &Triangle) -> Result<()> {
    for (from, to) in [(&net.customer, &net.remote), (&net.remote, &net.customer)] {
        let mut frame = Traffic::new(from.mac, to.mac).with_vlan(Some(7)).frame(0)?;
        frame.resize(1518, 0xa5);
        let mut capture = to.capture()?;
        from.tap()?.send(&frame)?;
        capture.wait_for("the longest frame", |arrived| arrived == frame)?;
    }
    let header = &Traffic::new(net.remote.mac, net.customer.mac).frame(0)?[..12];
    let (runt, mut capture) = ([header, &[0x88, 0xb5]].concat(), net.customer.capture()?);
    net.remote.tap()?.send(&runt)?;
    capture.wait_for("a padded runt", |arrived| arrived == [&runt[..], &[0; 46]].concat()).map(drop)
}

#[test]
fn nics_on_vfio_forward_and_reroute_when_their_link_goes_down() -> Result<()> {
    let net = triangle()?;
    for pe in [&net.pe1, &net.pe2] {
        let files = fs::read_dir(format!("/proc/{}/fd", pe.id()))?.flatten();
        let files = files.filter_map(|file| fs::read_link(file.path()).ok());
        assert_eq!(files.filter(|file| file.ends_with("anon_inode:[vfio-device]")).count(), 2);
        let maps = fs::read_to_string(format!("/proc/{}/smaps", pe.id()))?;
        assert!(
            maps.lines().any(|it| it.starts_with("KernelPageSize") && it.ends_with(" 2048 kB"))
        );
        assert_eq!(pe.rows("ports", &json!({"link": "up", "interrupt": true}))?.len(), 1);
    }
    exchange_extreme_frames(&net)?;
    let mut steady = stream(&net.remote, &net.customer)?;
    steady.run_for(200)?;
    let tally = steady.tally()?;
    assert_eq!((tally.lost, tally.duplicated), (0, 0));

    machine::set_cable("ce1", false)?;
    net.send_by(2)?;
    net.pe1.wait_for_row("circuits", json!({"state": "rerouting"}))?;
    steady.run_for(200)?;
    let tally = steady.finish()?;
    println!("cut: {tally:?}");
    assert!(tally.lost <= 50 && tally.duplicated == 0, "{tally:?}");
    assert!(net.pe1.total("circuits", "rerouted_packets")? >= 200);
    exchange_extreme_frames(&net)?;

    // pe1's e1000e is polled, and pe2's virtio NIC interrupts.
    machine::set_cable("ce2", false)?;
    net.pe2.wait_for_row("ports", json!({"name": "ce", "link": "down", "interrupt": true}))?;
    machine::set_cable("ce1", true)?;
    net.pe1.wait_for_row("circuits", json!({"state": "forwarding"}))?;
    net.send_by(1)?;
    net.converge()
}
