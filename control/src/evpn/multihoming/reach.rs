//! How well this PE can deliver a segment's frames: which remote PEs it reaches, and whether it
//! still hears their routes.

use std::{
    mem::replace,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::agreement::Agreement;
use crate::{
    config::Segment,
    evpn::{context::Context, rib::RibKey, timers::Timer},
};

/// Sessions that fail within this time are taken to have one cause.
const SAME_FAILURE: Duration = Duration::from_secs(1);

/// The numbers are those of a statement.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Fitness {
    /// The segment's services have no remote PE that we can reach.
    #[default]
    Alone = 0,
    /// We reach some, but their routes have been stale for `stale_time`.
    Uninformed = 1,
    Fit = 2,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Reach {
    pub fitness: Fitness,
    /// When BFD to the last of the remote PEs failed, unless that is known to be their own fault.
    pub lost_remotes_at: Option<Instant>,
    /// False for a lone pair, which serves only its own customers.
    pub has_had_remotes: bool,
    is_stale: bool,
}

impl Reach {
    /// Returns whether anything has changed.
    pub fn update(&mut self, cx: &mut Context, segment: &Segment, agreement: &Agreement) -> bool {
        let (before, rib, timer) = (*self, &cx.rib, Timer::Uninformed(segment.port));
        // A dead PE proves nothing about us, unless a peer has fallen silent at the same time.
        let has_failed_since = |pe, time: Option<Instant>| {
            rib.failed_at(pe).zip(time).is_some_and(|(at, time)| at + SAME_FAILURE >= time)
        };
        let is_recent = |pe| has_failed_since(pe, rib.last_failure());
        let has_peer_just_failed = agreement.peers().any(is_recent);
        // A change of routes does not show that the core works again. Only a BFD session that comes up does.
        let is_remembered = !rib.is_any_pe_up()
            && agreement.peers().any(|peer| has_failed_since(peer, before.lost_remotes_at));
        let (mut is_reachable, mut is_fresh, mut has_failed) = (false, false, false);
        for pe in remote_pes(cx, segment).filter(|&pe| agreement.peers().all(|peer| peer != pe)) {
            // A PE may be a peer that has not joined yet, so only a known pair has remote PEs.
            self.has_had_remotes |= agreement.peers().next().is_some();
            if rib.has_failed(pe) {
                has_failed |= !rib.is_dead(pe) || has_peer_just_failed && is_recent(pe);
                continue;
            }
            (is_reachable, is_fresh) = (true, rib.is_vouched_for(pe));
            if is_fresh {
                break;
            }
        }
        is_reachable &= !is_remembered;
        let has_lost = !is_reachable && (has_failed || is_remembered);
        self.lost_remotes_at = has_lost.then(|| before.lost_remotes_at.unwrap_or(cx.now()));

        let is_stale = is_reachable && !is_fresh;
        match (replace(&mut self.is_stale, is_stale), is_stale) {
            (false, true) => cx.timers.start(timer, cx.evpn.stale_time),
            (true, false) => cx.timers.stop(timer),
            _ => {}
        }
        self.fitness = match is_reachable {
            false => Fitness::Alone,
            true if is_stale && !cx.timers.is_running(timer) => Fitness::Uninformed,
            true => Fitness::Fit,
        };
        *self != before
    }
}

/// Returns the PEs that the segment's services send to, each as often as it has routes.
fn remote_pes<'a>(cx: &'a Context, segment: &Segment) -> impl Iterator<Item = IpAddr> + 'a {
    let services = cx.config.circuits_on(segment.port).map(|circuit| circuit.attachment.service);
    let keys = services.flat_map(|service| [RibKey::Flood(service), RibKey::FarEnd(service)]);
    keys.flat_map(|key| cx.rib.routes(key)).map(|route| route.next_hop)
}
