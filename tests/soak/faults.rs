//! Each fault strikes under a stream, and is then taken back.

use std::fs;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::json;
use sidestep_lab::{Stream, Triangle, gratuitous_arp};

pub struct Fault {
    pub name: &'static str,
    pub strike: fn(&mut Triangle, &Stream) -> Result<()>,
    pub harm: Harm,
}

/// What a fault may do to the stream.
#[derive(PartialEq)]
pub enum Harm {
    /// No more than the 50 ms of a recovery.
    None,
    /// There is no way to the customer for a while.
    Drops,
    /// Frames end on a link that no PE listens to.
    DeadWire,
}

const fn fault(
    name: &'static str,
    harm: Harm,
    strike: fn(&mut Triangle, &Stream) -> Result<()>,
) -> Fault {
    Fault { name, strike, harm }
}

pub const FAULTS: &[Fault] = &[
    fault("cut", Harm::None, |net, stream| cut(net, stream)),
    fault("flaps", Harm::Drops, |net, _| net.flap(1, 30)),
    fault("both links", Harm::Drops, |net, stream| {
        net.site.namespace.ip("link set ce1 down\nlink set ce2 down")?;
        stream.run_for(2000)?;
        net.restore(2).and_then(|()| net.restore(1))
    }),
    fault("shut", Harm::None, |net, stream| {
        command(net, stream, ["circuit down ce", "circuit up ce"])
    }),
    fault("drain", Harm::None, |net, stream| command(net, stream, ["drain", "undrain"])),
    fault("reload", Harm::None, reload),
    fault("server killed", Harm::None, |net, stream| {
        net.replace_route_server(|net| cut(net, stream))?;
        (1..=3).try_for_each(|pe| {
            net.pe(pe).wait_for_row("peers", json!({"state": "established"}))?;
            net.pe(pe).wait_for_no_row("routes", json!({"origin": "stale"}))
        })
    }),
    fault("server frozen", Harm::None, |net, stream| {
        net.pause_route_servers(|net| cut(net, stream))
    }),
    fault("control stalled", Harm::None, |net, stream| {
        net.pe1.freeze("sidestep").and_then(|_frozen| cut(net, stream))
    }),
    fault("worker stalled", Harm::None, |net, stream| {
        net.pe1.freeze("worker").and_then(|_frozen| stream.run_for(2000))
    }),
    fault("flood and moves", Harm::None, flood),
    fault("core link", Harm::DeadWire, |net, _| {
        net.site.set_link("core1", false)?;
        net.pe2.wait_for_row("segments", json!({"role": "df"}))?;
        net.site.set_link("core1", true)
    }),
    fault("peer killed", Harm::DeadWire, |net, _| {
        net.pe2.signal(Signal::SIGKILL).and_then(|()| net.revive(2))
    }),
];

fn cut(net: &Triangle, stream: &Stream) -> Result<()> {
    net.cut(1)?;
    stream.run_for(3000)?;
    net.restore(1)
}

fn command(net: &Triangle, stream: &Stream, [strike, undo]: [&str; 2]) -> Result<()> {
    net.pe1.ask(strike)?;
    stream.run_for(2000)?;
    net.pe1.ask(undo).map(drop)
}

fn reload(net: &mut Triangle, stream: &Stream) -> Result<()> {
    for more in ["[[bridge]]\nevi = '1-50'\ncircuit = [{ port = 'ce', vlan = '1-50' }]", ""] {
        for pe in 1..=3 {
            fs::write(net.site.path(&format!("pe{pe}.toml")), net.plan.config(pe)? + more)?;
            net.pe(pe).ask("reload")?;
        }
        stream.run_for(2000)?;
    }
    Ok(())
}

/// The same 500 hosts announce themselves on either side in turn.
fn flood(net: &mut Triangle, stream: &Stream) -> Result<()> {
    for tap in [net.remote.tap()?, net.customer.tap()?] {
        (0..500).try_for_each(|host| tap.send(&gratuitous_arp(host, None)))?;
        stream.run_for(1000)?;
    }
    net.pe1.ask("clear macs").map(drop)
}
