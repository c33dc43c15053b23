//! Link loss forwarding: the port of a VPWS is held down while the far end is down.
//!
//! Our routes treat a port that we hold down as up. Otherwise the far end would see us fail, hold
//! its own port down in turn, and neither would ever return.

use std::{collections::BTreeMap, time::Duration};

use sidestep_dataplane::{links::LinkSet, tables::PortId};

use super::Multihoming;
use crate::{
    config::Circuit,
    evpn::{context::Context, timers::Timer},
};

/// How long a released link may take to come up, on top of its `up_delay`. 10GBASE-T is the slowest
/// to negotiate, at several seconds.
const LINK_UP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The far end has gone, but may only be moving to another PE.
    Waiting,
    Held,
    /// The far end is back, and our link is yet to come up.
    Returning,
}

#[derive(Default)]
pub(super) struct LinkLoss {
    /// The links that really are up.
    carriers: LinkSet,
    states: BTreeMap<PortId, State>,
}

impl Multihoming {
    pub fn is_held_down(&self, port: PortId) -> bool {
        self.link_loss.states.get(&port) == Some(&State::Held)
    }

    pub fn set_carrier(&mut self, cx: &mut Context, port: PortId, up: bool) {
        self.link_loss.carriers = self.link_loss.carriers.with(port, up);
        self.update_link(cx, port);
    }

    fn update_link(&mut self, cx: &mut Context, port: PortId) {
        let LinkLoss { carriers, states } = &self.link_loss;
        let is_down_by_us = matches!(states.get(&port), Some(State::Held | State::Returning));
        self.links = self.links.with(port, carriers.is_up(port) || is_down_by_us);
        cx.mark_port(port);
    }

    pub fn forward_link_loss(&mut self, cx: &mut Context, circuit: &Circuit, has_far_end: bool) {
        let (port, timer) = (circuit.attachment.port, Timer::LinkLoss(circuit.id));
        let before = self.link_loss.states.get(&port).copied();
        let has_carrier = self.link_loss.carriers.is_up(port);
        let state = match before {
            // A link that has failed by itself is not held, so that the far end learns of it.
            None if has_carrier && !has_far_end => {
                cx.timers.start(timer, cx.evpn.handover_time);
                Some(State::Waiting)
            }
            Some(State::Waiting) if has_far_end || !has_carrier => None,
            Some(State::Waiting) if !cx.timers.is_running(timer) => Some(State::Held),
            Some(State::Held) if has_far_end => {
                let policy = cx.config.ports.get(usize::from(port)).map(|port| port.settings.link);
                cx.timers.start(timer, LINK_UP_TIMEOUT + policy.unwrap_or_default().up_delay);
                // A port with LACP was held by LACP alone, and still has its carrier.
                (!has_carrier).then_some(State::Returning)
            }
            Some(State::Returning) if !has_far_end => Some(State::Held),
            Some(State::Returning) if has_carrier || !cx.timers.is_running(timer) => None,
            same => same,
        };
        if state == before {
            return;
        }
        let name = cx.config.port_name(port);
        if state == Some(State::Held) {
            tracing::warn!(event = "link-loss", port = name, "held down: the far end is down");
        } else if before == Some(State::Held) {
            tracing::info!(event = "link-loss", port = name, "released: the far end is back");
        }
        match state {
            Some(state) => self.link_loss.states.insert(port, state),
            None => self.link_loss.states.remove(&port),
        };
        self.update_link(cx, port);
    }

    /// Releases the ports that no longer have a VPWS with `link_loss_forwarding`.
    pub(super) fn reconfigure_link_loss(&mut self, cx: &mut Context) {
        let forwards_loss =
            |port| cx.config.circuits_on(port).any(|circuit| circuit.link_loss_forwarding);
        let states = &mut self.link_loss.states;
        let released: Vec<_> = states.extract_if(.., |&port, _| !forwards_loss(port)).collect();
        released.into_iter().for_each(|(port, _)| self.update_link(cx, port));
    }
}
