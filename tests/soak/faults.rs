//! Each fault strikes under the streams, and is then taken back.
//!
//! Only pe2 is ever restarted, so that the memory of the others shows any leak.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{
    Fault::{self, *},
    Mode, Pair,
    Program::{Pe, RouteServer},
    gratuitous_arp,
};

use crate::services::Traffic;

pub struct Scenario {
    pub name: &'static str,
    pub strike: fn(&mut Scene) -> Result<()>,
    pub harm: Harm,
    /// The longest that any stream may be out, either way. There is no limit if the scenario itself
    /// keeps the PEs from handing over.
    pub outage_ms: Option<u32>,
    pub needs_bgp: bool,
}

/// What a fault may do to known unicast towards the customer.
#[derive(Clone, Copy, PartialEq)]
pub enum Harm {
    /// No more than the 50 ms of a recovery.
    None,
    /// There is no way to the customer for a while.
    Drops,
    /// Frames end on a link that no PE listens to.
    DeadWire,
}

impl Scenario {
    pub fn harm(&self, mode: Mode) -> Harm {
        // A LAG refuses rerouted frames on its standby link until the PEs have handed over.
        let is_refused = mode == Mode::PortActive && self.outage_ms.is_none();
        if self.harm == Harm::None && is_refused { Harm::Drops } else { self.harm }
    }

    const fn needing_bgp(self) -> Self {
        Self { needs_bgp: true, ..self }
    }
}

const fn fault(
    name: &'static str,
    harm: Harm,
    outage_ms: Option<u32>,
    strike: fn(&mut Scene) -> Result<()>,
) -> Scenario {
    Scenario { name, strike, harm, outage_ms, needs_bgp: false }
}

pub const FAULTS: &[Scenario] = &[
    fault("cut", Harm::None, Some(60), cut),
    fault("flaps", Harm::Drops, None, |scene| scene.net.flap(1, 30)),
    fault("both links", Harm::Drops, None, |scene| {
        scene.during(CustomerLink(1), |scene| scene.hold(CustomerLink(2), 400))
    }),
    fault("shut", Harm::None, None, shut),
    fault("drain", Harm::None, Some(60), |scene| scene.hold(Drained(1), 400)),
    fault("reload", Harm::None, Some(0), reload),
    fault("server killed", Harm::None, None, |scene| scene.during(Killed(RouteServer(1)), cut)),
    fault("server frozen", Harm::None, None, |scene| {
        scene.during(StandsStill(RouteServer(1)), cut)
    }),
    fault("control stalled", Harm::None, None, |scene| {
        scene.net.pe(1)?.freeze("sidestep").and_then(|_frozen| cut(scene))
    }),
    // Any longer, and BFD would take the PE for dead: "peer stands still" is that fault.
    fault("worker stalled", Harm::None, Some(60), |scene| {
        scene.net.pe(1)?.freeze("worker").and_then(|_frozen| scene.wait(100))
    }),
    fault("flood and moves", Harm::None, Some(0), flood),
    fault("core link", Harm::DeadWire, Some(60), |scene| {
        // For this long, pe2 may take the withdrawal for one that the last fault has swallowed.
        scene.wait(10_000)?;
        scene.during(CoreLink(1), takeover)
    }),
    fault("peer killed", Harm::DeadWire, Some(60), |scene| scene.hold(Killed(Pe(2)), 0)),
    fault("server restarted", Harm::None, Some(0), |scene| {
        scene.hold(Terminated(RouteServer(1)), 0)
    }),
    fault("peer's server killed", Harm::None, Some(0), |scene| {
        scene.hold(Killed(RouteServer(2)), 1000)
    }),
    fault("remote server killed", Harm::None, Some(0), |scene| {
        scene.hold(Killed(RouteServer(3)), 1000)
    }),
    fault("pair's BGP", Harm::None, Some(0), |scene| scene.hold(Bgp(1, 2), 2000)).needing_bgp(),
    // It outlasts the route servers' `restart_time`.
    fault("all BGP", Harm::Drops, Some(500), |scene| scene.hold(AllBgp(1), 12_000)).needing_bgp(),
    fault("silent core", Harm::DeadWire, Some(500), |scene| scene.during(SilentCore(1), takeover)),
    fault("pair's path, and cut", Harm::DeadWire, Some(500), |scene| {
        scene.during(PathBetweenPair, |scene| {
            scene.net.pe(1)?.wait_for_no_row("circuits", json!({"protected": true}))?;
            cut(scene)
        })
    }),
    fault("peer's power", Harm::DeadWire, Some(500), |scene| scene.hold(Power(2), 1000)),
    fault("stand-in's power", Harm::DeadWire, Some(500), |scene| {
        scene.during(CustomerLink(1), takeover)?;
        scene.hold(Power(2), 1000)
    }),
    // The limit is LACP's timeout.
    fault("peer stands still", Harm::DeadWire, Some(3000), |scene| {
        scene.hold(StandsStill(Pe(2)), 4000)
    }),
];

pub struct Scene<'a> {
    pub net: &'a mut Pair,
    pub traffic: &'a mut Traffic,
    /// How many faults came before.
    pub round: usize,
}

impl Scene<'_> {
    fn wait(&mut self, ms: u32) -> Result<()> {
        self.traffic.run_for(ms)
    }

    fn during(
        &mut self,
        fault: Fault,
        meanwhile: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.net.inject(fault)?;
        meanwhile(self)?;
        self.net.repair(fault)
    }

    fn hold(&mut self, fault: Fault, ms: u32) -> Result<()> {
        self.during(fault, |scene| scene.wait(ms))
    }
}

fn cut(scene: &mut Scene) -> Result<()> {
    scene.hold(CustomerLink(1), 600)
}

fn takeover(scene: &mut Scene) -> Result<()> {
    scene.net.pe(2)?.wait_for_row("segments", json!({"role": "df"})).map(drop)
}

fn shut(scene: &mut Scene) -> Result<()> {
    for (state, ms) in [("down", 400), ("up", 0)] {
        for circuit in ["ce.100", "ce.300", "ce.400", "ce.410", "ce.untagged", "cx.500"] {
            scene.net.pe(1)?.ask(&format!("circuit {state} {circuit}"))?;
        }
        scene.wait(ms)?;
    }
    Ok(())
}

fn reload(scene: &mut Scene) -> Result<()> {
    for more in ["[[bridge]]\nevi = '601-650'\ncircuit = [{ port = 'ce', vlan = '1-50' }]", ""] {
        (1..=3).try_for_each(|pe| scene.net.reload(pe, more).map(drop))?;
        scene.wait(400)?;
    }
    Ok(())
}

/// 500 hosts announce themselves on either side in turn.
fn flood(scene: &mut Scene) -> Result<()> {
    // Crowds take turns, so that no host counts as a duplicate even if this is the only fault.
    let first = (scene.round % 16 * 500) as u32;
    for tap in [scene.net.remote.tap()?, scene.net.customer.tap()?] {
        // Every other one is behind a backbone MAC.
        let vlan = |host: u32| Some(if host.is_multiple_of(2) { 100 } else { 400 });
        (first..first + 500).try_for_each(|host| tap.send(&gratuitous_arp(host, vlan(host))))?;
        scene.wait(200)?;
    }
    scene.traffic.floods_to_customer = true;
    scene.net.pe(1)?.ask("clear macs").map(drop)
}
