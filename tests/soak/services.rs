//! The traffic of a mixed pair: streams both ways on every service, and one fast stream to the customer
//! whose every frame must be delivered or counted.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidestep_lab::{
    Cost, Direction, Kind, MIXED_VLANS, Outcome, Pair, Stream, Streams, Subnet, Tally,
};

const BRIDGE: (&str, u16) = ("SRv6", 100);
pub const FAST_RATE: u32 = 2000;
/// The further services send less than the bridge and the VPWS. Every frame on a TAP raises a signal,
/// and at the same rate they would keep two CPUs busy.
const SLOW_TICK: Duration = Duration::from_millis(20);
const ROUTED_RATE: u32 = 100;
/// How long two PEs may differ on whether they know a host.
const SKEW_MS: u32 = 50;

pub struct Traffic {
    /// The first has the VPWS too.
    bridged: Vec<(&'static str, Streams)>,
    /// To the customer in IPv4, and from it in IPv6.
    routed: [Stream; 2],
    fast: Stream,
    /// The service of the fast stream.
    pub service: &'static str,
    /// The fault leaves the remote PE without a way to the customer for a while, so that it floods.
    /// VXLAN marks no flood, so an old DF that still knows that host reroutes its copy.
    pub floods_to_customer: bool,
}

impl Traffic {
    /// `round` counts the faults that came before.
    pub fn start(net: &Pair, round: usize) -> Result<Self> {
        // The spare copies of flooded frames count as drops, among which a frame that was lost without
        // a count could hide. So every other fault strikes without them.
        let (first, kinds) = match round.is_multiple_of(2) {
            true => (Streams::start(net)?, &[Kind::KnownUnicast, Kind::Broadcast][..]),
            false => (Streams::without_floods(net)?, &[Kind::KnownUnicast][..]),
        };
        let mut bridged = vec![(BRIDGE.0, first)];
        for (name, vlan) in MIXED_VLANS {
            bridged.push((name, Streams::on_vlan(net, vlan, kinds, SLOW_TICK).context(name)?));
        }

        let [near4, near6] = Subnet::CUSTOMER.addresses_of(&net.customer);
        let [far4, far6] = Subnet::REMOTE.addresses_of(&net.remote);
        [near4, near6].into_iter().try_for_each(|host| net.remote.wait_to_reach_address(host))?;
        let to_customer = |rate| Stream::routed(&net.remote, &net.customer, [far4, near4], rate);
        let turn = round / 2 % (MIXED_VLANS.len() + 2);
        let (service, fast, towards) = match [BRIDGE].into_iter().chain(MIXED_VLANS).nth(turn) {
            Some((name, vlan)) => {
                let traffic = Kind::KnownUnicast.traffic_on(net, Direction::ToCustomer, vlan);
                let traffic = sidestep_lab::Traffic { rate: FAST_RATE, ..traffic };
                let fast = Stream::start(traffic, &net.remote, net.customer_on(vlan))?;
                (name, fast, to_customer(ROUTED_RATE)?)
            }
            // A host has only one socket for such a stream, so the slow one takes the other family.
            None => {
                let slow = Stream::routed(&net.remote, &net.customer, [far6, near6], ROUTED_RATE)?;
                ("routed", to_customer(FAST_RATE)?, slow)
            }
        };
        let back = Stream::routed(&net.customer, &net.remote, [near6, far6], ROUTED_RATE)?;
        fast.run_for(FAST_RATE / 10)?;
        Ok(Self { bridged, routed: [towards, back], fast, service, floods_to_customer: false })
    }

    pub fn run_for(&mut self, ms: u32) -> Result<()> {
        self.fast.run_for(ms * (FAST_RATE / 1000))?;
        // This takes what they have captured meanwhile.
        self.bridged.iter_mut().try_for_each(|(_, streams)| streams.run_for(Duration::ZERO))
    }

    /// Fails if any stream was harmed, or out for longer than `limit_ms`. Returns the tally of the fast
    /// stream, and what the fault cost the other bridged ones.
    pub fn finish(mut self, limit_ms: Option<u32>) -> Result<(Tally, Cost)> {
        let (fast, mut costs) = (self.fast.finish()?, Vec::new());
        let doubling_ms = |service| match service {
            "VXLAN" if self.floods_to_customer => SKEW_MS,
            _ => 0,
        };
        let may_double = doubling_ms(self.service) * FAST_RATE / 1000;
        ensure!(fast.duplicated <= may_double, "{} frames came twice", fast.duplicated);
        for stream in &mut self.routed {
            let Tally { duplicated, lost_ms, .. } = stream.finish().context("routed")?;
            ensure!(duplicated == 0, "{duplicated} routed packets came twice");
            // This counts the fault and the recovery together.
            let is_within = limit_ms.is_none_or(|limit| lost_ms <= 2.0 * f64::from(limit));
            ensure!(is_within, "a routed stream lost the packets of {lost_ms} ms");
        }
        for (name, streams) in self.bridged {
            let report = streams.finish()?;
            let may_double = |outcome: &Outcome| match (outcome.kind, outcome.direction) {
                // Each stream has two flows.
                (Kind::KnownUnicast, Direction::ToCustomer) => {
                    2 * doubling_ms(name).div_ceil(SLOW_TICK.as_millis() as u32)
                }
                _ => 0,
            };
            report.check_harm(may_double).context(name)?;
            limit_ms.map_or(Ok(()), |limit| report.check_outages(|_| [limit; 2])).context(name)?;
            costs.push(report.total());
        }
        Ok((fast, costs.into_iter().sum()))
    }
}
