//! What became of each frame of one stream.

use std::time::{Duration, SystemTime};

use super::{Cost, FLOWS, Kind};
use crate::Traffic;

pub(super) struct Ledger {
    pub kind: Kind,
    pub traffic: Traffic,
    /// By number.
    frames: Vec<Fate>,
    /// For each flow, the latest tick whose frame has arrived.
    latest: [Option<u32>; FLOWS as usize],
}

#[derive(Clone, Copy, Default)]
struct Fate {
    in_time: u32,
    late: u32,
    came_back: u32,
}

impl Ledger {
    pub fn new(kind: Kind, traffic: Traffic) -> Self {
        Self { kind, traffic, frames: Vec::new(), latest: Default::default() }
    }

    pub fn arrived(&mut self, number: u32, is_late: bool) {
        self.enter(number, |fate| if is_late { fate.late += 1 } else { fate.in_time += 1 });
        if let Some(latest) = self.latest.get_mut((number % FLOWS) as usize) {
            *latest = Some(number / FLOWS).max(*latest);
        }
    }

    /// The frame has reached the host that sent it.
    pub fn came_back(&mut self, number: u32) {
        self.enter(number, |fate| fate.came_back += 1);
    }

    pub fn has_flowed_since(&self, tick: u32) -> bool {
        self.latest.iter().all(|&latest| latest >= Some(tick))
    }

    /// Returns the costs of the two windows between these ticks. An outage counts wholly in the
    /// window in which it began. `times` says when each tick was sent.
    pub fn costs(
        &self,
        [start, middle, end]: [u32; 3],
        interval: Duration,
        times: &[Duration],
    ) -> [Cost; 2] {
        let [mut fault, mut recovery] = [Cost::default(); 2];
        for flow in 0..FLOWS {
            let mut out_since = None;
            for tick in start..end {
                let number = tick * FLOWS + flow;
                let fate = self.frames.get(number as usize).copied().unwrap_or_default();
                let cost = if tick < middle { &mut fault } else { &mut recovery };
                cost.sent += 1;
                cost.late += fate.late;
                cost.doubled += (fate.in_time + fate.late).saturating_sub(1);
                cost.looped += fate.came_back;
                if fate.in_time > 0 {
                    out_since = None;
                    continue;
                }
                let first = *out_since.get_or_insert(tick);
                let cost = if first < middle { &mut fault } else { &mut recovery };
                cost.lost += 1;
                let outage_ms = (interval * (tick - first + 1)).as_millis() as u32;
                if outage_ms > cost.outage_ms {
                    cost.outage_ms = outage_ms;
                    cost.outage_began =
                        times.get(first as usize).map(|&time| SystemTime::UNIX_EPOCH + time);
                }
            }
        }
        [fault, recovery]
    }

    fn enter(&mut self, number: u32, change: impl FnOnce(&mut Fate)) {
        let index = number as usize;
        self.frames.resize(self.frames.len().max(index + 1), Fate::default());
        if let Some(fate) = self.frames.get_mut(index) {
            change(fate);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::TICK, *};

    fn ledger(kind: Kind, arrivals: impl Iterator<Item = u32>) -> Ledger {
        let mut ledger = Ledger::new(kind, Traffic::new([2; 6], [4; 6]));
        arrivals.for_each(|number| ledger.arrived(number, false));
        ledger
    }

    #[test]
    fn an_outage_is_one_flows_and_counts_in_the_window_where_it_began() {
        let lost = [1, 7, 9, 11, 14, 15];
        let ledger = ledger(Kind::KnownUnicast, (0..20).filter(|number| !lost.contains(number)));
        let costs =
            ledger.costs([0, 5, 10], TICK, &[]).map(|cost| (cost.sent, cost.lost, cost.outage_ms));
        assert_eq!(costs, [(10, 4, 15), (10, 2, 5)]);
        assert!(ledger.has_flowed_since(9) && !ledger.has_flowed_since(10));
    }

    #[test]
    fn copies_loops_and_late_frames_are_told_apart() {
        let mut ledger = ledger(Kind::Broadcast, [0, 1, 1, 1, 2].into_iter());
        ledger.came_back(2);
        ledger.arrived(3, true);
        assert_eq!(
            ledger.costs([0, 1, 2], TICK, &[]),
            [
                Cost { sent: 2, doubled: 2, ..Cost::default() },
                Cost { sent: 2, lost: 1, outage_ms: 5, late: 1, looped: 1, ..Cost::default() }
            ]
        );
    }
}
