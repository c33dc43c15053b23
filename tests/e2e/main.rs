//! End-to-end tests: real `sidestep` processes on the TAP PMD, in private namespaces.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

#[macro_use]
extern crate macro_rules_attribute;

/// Makes a test that depends on timers, and so is repeated if the machine stalls under it.
macro_rules! live_test {
    ($(#[$attribute:meta])* fn $name:ident() -> $result:ty $body:block) => {
        #[test]
        $(#[$attribute])*
        fn $name() -> $result {
            sidestep_lab::repeat_after_stall(|| $body)
        }
    };
}

/// Makes a test of a function on each of the fabrics that are named.
macro_rules! on_each {
    ($test:ident: $($fabric:ident),*) => {
        mod $test {$(
            #[apply(live_test)]
            fn $fabric() -> anyhow::Result<()> {
                super::$test(crate::transports::fabric(stringify!($fabric)))
            }
        )*}
    };
}

mod ac_df;
mod border;
mod command;
mod dead_ends;
mod demo;
mod doctor;
mod evpn;
mod faults;
mod frr_vxlan;
mod generator;
mod host_interface;
mod ip_moves;
mod ipv4_host;
mod lacp;
mod link_cut;
mod lone;
mod machine;
mod maintenance;
mod notify;
mod observe;
mod pair;
mod pbb;
mod proxy;
mod released;
mod ring;
mod route_server;
mod routing;
mod security;
mod table;
mod transports;
mod underlay;
mod vfio_script;

use std::{
    io::Write,
    path::Path,
    process::{Command, Output},
};

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Capture, Daemon, Host, Plan, Site, Stream, Traffic, Triangle};

fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_sidestep"))
}

fn sidestep(arguments: &[&str]) -> Output {
    Command::new(binary()).args(arguments).output().unwrap()
}

fn triangle(plan: Plan) -> Result<Triangle> {
    Triangle::start(binary(), plan)
}

/// Not by `eprintln!`, which the test runner would hide.
fn say_left_out(what: &str) {
    std::io::stderr().write_all(format!("Left out: {what}.\n").as_bytes()).unwrap();
}

fn drops(pe: &Daemon, reason: &str) -> Result<u64> {
    Ok(pe.rows("drops", &json!({"reason": reason}))?[0]["packets"].as_u64().unwrap())
}

fn assert_broadcasts_arrive_once(from: &Host, to: &Host) -> Result<()> {
    let (mut at_sender, traffic) = (from.capture()?, Traffic::new(from.mac, [0xff; 6]));
    let mut stream = Stream::start(traffic, from, to)?;
    stream.run_for(500)?;
    let tally = stream.finish()?;
    assert_eq!((tally.lost, tally.duplicated), (0, 0));
    let returned = at_sender.incoming()?.filter(|frame| traffic.number(&frame.bytes).is_some());
    assert_eq!(returned.count(), 0, "broadcasts came back to their sender");
    Ok(())
}

/// What tshark prints of a capture.
fn tshark(site: &Site, capture: &mut Capture, options: &[&str]) -> Result<String> {
    let file = site.path("tshark.pcap");
    capture.save(&file)?;
    let output = Command::new("tshark").arg("-nr").arg(file).args(options).output();
    let output = output.map_err(|error| anyhow::anyhow!("cannot run tshark: {error}"))?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
