//! What a fault and its repair cost each stream.

use std::{fmt, iter::Sum, time::SystemTime};

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Direction, Kind};

/// Of one window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Cost {
    pub sent: u32,
    pub lost: u32,
    /// The most frames that any flow lost in a row, times the flow's interval.
    pub outage_ms: u32,
    /// When the first frame of that outage was sent.
    #[serde(skip)]
    pub outage_began: Option<SystemTime>,
    /// Arrived after more than a second. They count as lost too.
    pub late: u32,
    /// Copies beyond the first.
    pub doubled: u32,
    /// Came back to the host that sent them.
    pub looped: u32,
}

/// Adds up the counts, and keeps the longest outage.
impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), |one, other| Self {
            sent: one.sent + other.sent,
            lost: one.lost + other.lost,
            late: one.late + other.late,
            doubled: one.doubled + other.doubled,
            looped: one.looped + other.looped,
            ..if other.outage_ms > one.outage_ms { other } else { one }
        })
    }
}

/// Of one stream.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Outcome {
    pub kind: Kind,
    pub direction: Direction,
    pub fault: Cost,
    pub recovery: Cost,
    /// Whether all of its flows arrived at the end.
    pub is_flowing: bool,
}

impl Outcome {
    /// Over both windows.
    pub fn total(&self) -> Cost {
        [self.fault, self.recovery].into_iter().sum()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}", self.kind, self.direction)
    }
}

pub struct Report {
    pub outcomes: Vec<Outcome>,
}

impl Report {
    /// Over all streams and both windows.
    pub fn total(&self) -> Cost {
        self.outcomes.iter().map(Outcome::total).sum()
    }

    /// Fails on what no fault may cause: a frame that is doubled, looped or late, or a flow that
    /// stays out.
    pub fn check_harmless(&self) -> Result<()> {
        self.check_harm(|_| 0)
    }

    /// The same for a transport that cannot keep some frames from being doubled.
    pub fn check_harm(&self, may_double: impl Fn(&Outcome) -> u32) -> Result<()> {
        for outcome in &self.outcomes {
            let Cost { doubled, looped, late, .. } = outcome.total();
            ensure!(
                doubled <= may_double(outcome) && looped + late == 0,
                "{outcome}: {doubled} frames doubled, {looped} looped and {late} late"
            );
            ensure!(outcome.is_flowing, "{outcome} is still out");
        }
        Ok(())
    }

    /// Fails if a stream was out for longer than its limits, which are in ms, for the fault and
    /// for the recovery.
    pub fn check_outages(&self, limits: impl Fn(&Outcome) -> [u32; 2]) -> Result<()> {
        for outcome in &self.outcomes {
            let windows = [("fault", outcome.fault), ("recovery", outcome.recovery)];
            for ((window, cost), limit) in windows.into_iter().zip(limits(outcome)) {
                let began = cost.outage_began.unwrap_or(SystemTime::UNIX_EPOCH);
                ensure!(
                    cost.outage_ms <= limit,
                    "{outcome} was out for {} ms from {}, and the {window} may cost {limit} ms",
                    cost.outage_ms,
                    humantime::format_rfc3339_micros(began)
                );
            }
        }
        Ok(())
    }

    /// The longest outage and the frames lost, then each kind's outages to and from the customer.
    fn summary(&self, window: fn(&Outcome) -> Cost) -> String {
        let of_kind = |kind| {
            let outcomes = self.outcomes.iter().filter(|outcome| outcome.kind == kind);
            let outages: Vec<_> = outcomes.map(|it| window(it).outage_ms.to_string()).collect();
            (!outages.is_empty()).then(|| format!("{kind} {}", outages.join("/")))
        };
        let Cost { outage_ms, lost, .. } = self.outcomes.iter().map(window).sum();
        let kinds: Vec<_> = Kind::ALL.into_iter().filter_map(of_kind).collect();
        match lost {
            0 => "0 ms".into(),
            _ => format!("{outage_ms} ms, {lost} frames ({})", kinds.join(", ")),
        }
    }
}

/// One line.
impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Cost { sent, doubled, looped, late, .. } = self.total();
        write!(
            out,
            "fault {}; recovery {}; {sent} sent, {doubled} doubled, {looped} looped, {late} late",
            self.summary(|outcome| outcome.fault),
            self.summary(|outcome| outcome.recovery)
        )
    }
}
