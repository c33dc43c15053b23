//! The stamp at the end of each frame, and what the stamps that come back tell.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

/// The stamp is at the end of the frame, so that no tag or tunnel header moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub trial: u32,
    /// The frame's sequence number. It has 48 bits on the wire, as has the time.
    pub number: u64,
    /// Since the trial's start.
    pub nanoseconds: u64,
}

impl Stamp {
    const BITS: u64 = (1 << 48) - 1;

    pub fn to_bytes(self) -> [u8; 16] {
        let [number, time] =
            [self.number, self.nanoseconds].map(|field| u128::from(field & Self::BITS));
        (u128::from(self.trial) << 96 | number << 48 | time).to_be_bytes()
    }

    pub fn of(frame: &[u8]) -> Option<Self> {
        let bits = u128::from_be_bytes(*frame.last_chunk()?);
        let [number, nanoseconds] = [bits >> 48, bits].map(|field| field as u64 & Self::BITS);
        Some(Self { trial: (bits >> 96) as u32, number, nanoseconds })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub sent_mpps: f64,
    pub sent: u64,
    pub lost: u64,
    /// How long it took to send as many frames as were lost.
    pub outage_ms: f64,
    /// The longest time between two arrivals.
    pub longest_gap_ms: f64,
    pub duplicated: u64,
    /// Overtaken by a later frame of the same flow.
    pub reordered: u64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    pub p999_us: Option<f64>,
    pub max_us: Option<f64>,
}

impl Outcome {
    pub fn is_lossless(&self) -> bool {
        self.sent > 0 && self.lost == 0
    }
}

pub struct Tally {
    pub sent: u64,
    /// The frames that came back, not counting duplicates.
    pub received: u64,
    duplicated: u64,
    reordered: u64,
    /// The numbers that have come lately, indexed by their remainder. A duplicate of an older frame
    /// is not noticed.
    recent: Box<[Option<u64>]>,
    /// The highest number that has come in each flow.
    latest: Box<[u64]>,
    last_arrival: Option<u64>,
    longest_gap: u64,
    latencies: Histogram<u64>,
}

impl Tally {
    const RECENT: usize = 1 << 18;

    pub fn new(flows: usize) -> Result<Self> {
        Ok(Self {
            sent: 0,
            received: 0,
            duplicated: 0,
            reordered: 0,
            recent: vec![None; Self::RECENT].into(),
            latest: vec![0; flows].into(),
            last_arrival: None,
            longest_gap: 0,
            latencies: Histogram::new_with_max(Stamp::BITS, 3)?,
        })
    }

    /// `now` is in nanoseconds since the trial's start, like a stamp's time.
    pub fn arrived(&mut self, stamp: Stamp, flow: usize, now: u64) {
        let number = stamp.number;
        let slot = self.recent.get_mut(number as usize % Self::RECENT);
        if slot.is_some_and(|slot| slot.replace(number) == Some(number)) {
            self.duplicated += 1;
            return;
        }
        self.received += 1;
        if let Some(latest) = self.latest.get_mut(flow) {
            self.reordered += u64::from(number < *latest);
            *latest = number.max(*latest);
        }
        let gap = now - self.last_arrival.replace(now).unwrap_or(now);
        self.longest_gap = self.longest_gap.max(gap);
        self.latencies.saturating_record(now.saturating_sub(stamp.nanoseconds));
    }

    /// `sending` is how long the frames took to go out.
    pub fn outcome(&self, sending: Duration) -> Outcome {
        let (lost, seconds) = (self.sent.saturating_sub(self.received), sending.as_secs_f64());
        let latency = |quantile| {
            (self.received > 0)
                .then(|| (self.latencies.value_at_quantile(quantile) / 100) as f64 / 10.0)
        };
        Outcome {
            sent_mpps: (self.sent as f64 / seconds).round() / 1e6,
            sent: self.sent,
            lost,
            outage_ms: (lost as f64 / self.sent.max(1) as f64 * seconds * 1e6).round() / 1e3,
            longest_gap_ms: (self.longest_gap / 1000) as f64 / 1e3,
            duplicated: self.duplicated,
            reordered: self.reordered,
            p50_us: latency(0.5),
            p99_us: latency(0.99),
            p999_us: latency(0.999),
            max_us: latency(1.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_tell_of_loss_repeats_overtaking_and_delay() {
        let mut tally = Tally::new(2).unwrap();
        tally.sent = 8;
        // One frame a millisecond, in two flows.
        for (number, delay_us) in [(1, 10), (2, 10), (0, 2020), (2, 30), (7, 10)] {
            let stamp = Stamp { trial: 7, number, nanoseconds: number * 1_000_000 };
            let frame = [&[0xff; 44][..], &stamp.to_bytes()].concat();
            let now = stamp.nanoseconds + delay_us * 1000;
            tally.arrived(Stamp::of(&frame).unwrap(), number as usize % 2, now);
        }
        let outcome = tally.outcome(Duration::from_millis(8));
        assert_eq!((outcome.lost, outcome.duplicated, outcome.reordered), (4, 1, 1));
        assert_eq!((outcome.sent_mpps, outcome.outage_ms), (0.001, 4.0));
        assert_eq!((outcome.longest_gap_ms, outcome.p50_us), (4.99, Some(10.0)));
        assert!((2020.0..2023.0).contains(&outcome.max_us.unwrap()));
    }
}
