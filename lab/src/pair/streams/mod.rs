//! Numbered streams of every kind, both ways at once, and what a fault costs them.
//!
//! Time is counted in frames sent. If the machine stalls, the streams stall with it, and so a slow
//! machine does not look like loss.

mod kinds;
mod ledger;
mod report;
mod sender;

use std::time::Duration;

use anyhow::{Result, anyhow};
pub use kinds::{Direction, Kind};
use ledger::Ledger;
pub use report::{Cost, Outcome, Report};
use sender::Sender;
use serde_json::json;

use super::{Pair, plan::BRIDGE_VLAN};
use crate::{Capture, Traffic, host::mac_text, wait_until};

/// The usual time between two frames of a flow. Outages are measured in steps of it.
const TICK: Duration = Duration::from_millis(5);
/// Of each stream: one for each PE of the pair. Every frame on a TAP raises a signal, so more would
/// keep a CPU busy. A frame's number is its tick times this, plus its flow.
const FLOWS: u32 = 2;
/// A frame that takes a second has no use, and counts as lost.
const LATE: Duration = Duration::from_secs(1);

/// All streams of one direction.
struct Way {
    direction: Direction,
    sender: Sender,
    /// At the sending host: it gets the other direction's frames, and any of ours that loop.
    capture: Capture,
    ledgers: Vec<Ledger>,
    /// The first ticks of the two windows.
    fault_from: u32,
    recovery_from: Option<u32>,
}

/// They run until they are finished or dropped.
pub struct Streams([Way; 2]);

impl Streams {
    /// Returns once the hosts are known and every flow arrives. The fault window opens then.
    pub fn start(net: &Pair) -> Result<Self> {
        Self::on_vlan(net, BRIDGE_VLAN, &Kind::ALL, TICK)
    }

    /// Leaves out the flooded kinds, whose spare copies the PEs count as drops.
    pub fn without_floods(net: &Pair) -> Result<Self> {
        Self::on_vlan(net, BRIDGE_VLAN, &[Kind::KnownUnicast, Kind::Vpws], TICK)
    }

    /// Starts these kinds, of which all but the VPWS cross the bridged service of a VLAN. Each flow
    /// sends a frame at every `tick`.
    pub fn on_vlan(net: &Pair, vlan: u16, kinds: &[Kind], tick: Duration) -> Result<Self> {
        let way = |direction: Direction| -> Result<Way> {
            let host = direction.hosts(net, vlan).0;
            let traffic = |kind: Kind| Traffic {
                flows: FLOWS as u16,
                ..kind.traffic_on(net, direction, vlan)
            };
            let ledgers: Vec<_> =
                kinds.iter().map(|&kind| Ledger::new(kind, traffic(kind))).collect();
            Ok(Way {
                direction,
                capture: host.capture()?,
                sender: Sender::start(
                    host.tap()?,
                    ledgers.iter().map(|ledger| ledger.traffic).collect(),
                    tick,
                ),
                ledgers,
                fault_from: 0,
                recovery_from: None,
            })
        };
        let mut this = Self([way(Direction::ToCustomer)?, way(Direction::FromCustomer)?]);
        // With PBB a standby learns only the hosts that flood, so it is waited for only on the bridge.
        let learners = [(1, Direction::ToCustomer), (3, Direction::FromCustomer)].into_iter();
        for (pe, direction) in
            learners.chain((vlan == BRIDGE_VLAN).then_some((2, Direction::ToCustomer)))
        {
            let source = Kind::KnownUnicast.traffic_on(net, direction, vlan).source;
            net.pe(pe)?.wait_for_row("macs", json!({"mac": mac_text(source)}))?;
        }
        this.start_over()?;
        Ok(this)
    }

    /// Waits until every flow arrives, and opens the fault window anew.
    pub fn start_over(&mut self) -> Result<()> {
        self.wait_to_flow()?;
        for way in &mut self.0 {
            (way.fault_from, way.recovery_from) = (way.sender.ticks(), None);
        }
        // Frames that are on their way when the fault strikes must lie within the window.
        self.run_for(Duration::from_millis(100))
    }

    /// Closes the fault window and opens the recovery window. Call it just before the repair.
    pub fn start_recovery(&mut self) {
        for way in &mut self.0 {
            way.recovery_from = Some(way.sender.ticks());
        }
    }

    /// Has one of the hosts fall silent, or send again.
    pub fn set_sending(&mut self, direction: Direction, is_sending: bool) {
        for way in self.0.iter().filter(|way| way.direction == direction) {
            way.sender.set_sending(is_sending);
        }
    }

    /// Lets the streams run for so long, which must be well under 40 s.
    pub fn run_for(&mut self, time: Duration) -> Result<()> {
        let goals = self.0.each_ref().map(|way| way.sender.ticks() + way.sender.ticks_in(time));
        wait_until("the streams to be sent", || {
            self.read()?;
            Ok(self.sending(goals).all(|(way, goal)| way.sender.ticks() >= goal))
        })
    }

    /// Waits until every flow has delivered a frame that is yet to be sent.
    pub fn wait_to_flow(&mut self) -> Result<()> {
        let now = self.ticks();
        wait_until("every flow to arrive", || {
            self.read()?;
            Ok(self.silent_since(now).is_empty())
        })
        .map_err(|error| anyhow!("{error}: {} did not", self.silent_since(now).join(", ")))
    }

    /// Closes the open window. The streams go on until each flow has delivered a later frame, so
    /// that one which is merely slow does not count as lost.
    pub fn finish(mut self) -> Result<Report> {
        let ends = self.ticks();
        wait_until("the last frames", || {
            self.read()?;
            let is_overdue =
                |(way, end): (&Way, u32)| way.sender.ticks() > end + way.sender.ticks_in(LATE);
            Ok(self.silent_since(ends).is_empty() || self.sending(ends).all(is_overdue))
        })?;
        let mut outcomes = Vec::new();
        for (way, end) in self.0.iter().zip(ends) {
            let (times, middle) = (way.sender.times(), way.recovery_from.unwrap_or(end));
            for ledger in &way.ledgers {
                let [fault, recovery] =
                    ledger.costs([way.fault_from, middle, end], way.sender.tick, &times);
                outcomes.push(Outcome {
                    kind: ledger.kind,
                    direction: way.direction,
                    fault,
                    recovery,
                    is_flowing: !way.sender.is_sending() || ledger.has_flowed_since(end),
                });
            }
        }
        Ok(Report { outcomes })
    }

    fn ticks(&self) -> [u32; 2] {
        self.0.each_ref().map(|way| way.sender.ticks())
    }

    /// The directions whose hosts send, each with its own of `ticks`.
    fn sending(&self, ticks: [u32; 2]) -> impl Iterator<Item = (&Way, u32)> {
        self.0.iter().zip(ticks).filter(|(way, _)| way.sender.is_sending())
    }

    /// Names the streams that have a flow of which nothing since those ticks has arrived.
    fn silent_since(&self, ticks: [u32; 2]) -> Vec<String> {
        let of_way = self.sending(ticks).flat_map(|(way, tick)| {
            let silent = way.ledgers.iter().filter(move |ledger| !ledger.has_flowed_since(tick));
            silent.map(|ledger| format!("{} {}", ledger.kind, way.direction))
        });
        of_way.collect()
    }

    fn read(&mut self) -> Result<()> {
        let [one, other] = &mut self.0;
        one.read(other)?;
        other.read(one)
    }
}

impl Way {
    /// Enters what this direction's sending host has received.
    fn read(&mut self, opposite: &mut Self) -> Result<()> {
        self.sender.require_running()?;
        for frame in self.capture.take()?.iter().filter(|frame| !frame.outgoing) {
            for ledger in &mut self.ledgers {
                if let Some(number) = ledger.traffic.number(&frame.bytes) {
                    ledger.came_back(number);
                }
            }
            for ledger in &mut opposite.ledgers {
                if let Some(number) = ledger.traffic.number(&frame.bytes) {
                    let deadline =
                        opposite.sender.time_of(number / FLOWS + opposite.sender.ticks_in(LATE));
                    ledger.arrived(number, deadline.is_some_and(|deadline| frame.time > deadline));
                }
            }
        }
        Ok(())
    }
}
