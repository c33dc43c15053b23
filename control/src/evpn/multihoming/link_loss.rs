//! Link loss forwarding: the port of a VPWS is held down while the far end is down.
//!
//! A port that is held down counts as up for our routes. Otherwise the far end would see us fail,
//! hold its own port down in turn, and neither would ever return.

use std::{collections::BTreeMap, time::Duration};

use sidestep_dataplane::{links::LinkSet, tables::PortId};

use crate::{
    config::Circuit,
    evpn::{Engine, timers::Timer},
};

/// What a link gets to come up in after it is released, beside its `up_delay`. 10GBASE-T is the
/// slowest to negotiate, at several seconds.
const TIME_TO_RETURN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The far end has gone, but may only be changing PEs.
    Waiting,
    Held,
    /// The far end is back, and our link is yet to come up.
    Returning,
}

#[derive(Default)]
pub(in crate::evpn) struct LinkLoss {
    /// The links that really are up.
    carriers: LinkSet,
    states: BTreeMap<PortId, State>,
}

impl Engine {
    pub fn is_held_down(&self, port: PortId) -> bool {
        self.link_loss.states.get(&port) == Some(&State::Held)
    }

    pub(in crate::evpn) fn set_carrier(&mut self, port: PortId, up: bool) {
        self.link_loss.carriers = self.link_loss.carriers.with(port, up);
        self.update_link(port);
    }

    fn update_link(&mut self, port: PortId) {
        let LinkLoss { carriers, states } = &self.link_loss;
        let is_excused = matches!(states.get(&port), Some(State::Held | State::Returning));
        self.links = self.links.with(port, carriers.is_up(port) || is_excused);
        self.mark_port(port);
    }

    pub(in crate::evpn) fn forward_link_loss(&mut self, circuit: &Circuit) {
        let port = circuit.attachment.port;
        let (timer, before) =
            (Timer::LinkLoss(circuit.id), self.link_loss.states.get(&port).copied());
        let has_far_end = !self.remote_sids(circuit).is_empty();
        let has_carrier = self.link_loss.carriers.is_up(port);
        let state = match before {
            // A link that is down by itself is not held, so that the far end hears of its failure.
            None if has_carrier && !has_far_end => {
                self.clock.start(timer, self.evpn.handover_time);
                Some(State::Waiting)
            }
            Some(State::Waiting) if has_far_end || !has_carrier => None,
            Some(State::Waiting) if !self.clock.is_running(timer) => Some(State::Held),
            Some(State::Held) if has_far_end => {
                let settings = self.config.ports.get(usize::from(port)).map(|it| it.settings.link);
                self.clock.start(timer, TIME_TO_RETURN + settings.unwrap_or_default().up_delay);
                // With LACP the link has never gone down.
                (!has_carrier).then_some(State::Returning)
            }
            Some(State::Returning) if !has_far_end => Some(State::Held),
            Some(State::Returning) if has_carrier || !self.clock.is_running(timer) => None,
            same => same,
        };
        if state == before {
            return;
        }
        let name = self.config.port_name(port);
        if state == Some(State::Held) {
            tracing::warn!(event = "link-loss", port = name, "held down: the far end is down");
        } else if before == Some(State::Held) {
            tracing::info!(event = "link-loss", port = name, "released: the far end is back");
        }
        match state {
            Some(state) => self.link_loss.states.insert(port, state),
            None => self.link_loss.states.remove(&port),
        };
        self.update_link(port);
    }

    /// After a reload, which may have taken the key or its VPWS away.
    pub(in crate::evpn) fn release_former_link_loss(&mut self) {
        let config = self.config.clone();
        let forwards_loss = |port| config.circuits_on(port).any(|it| it.link_loss_forwarding);
        let states = &mut self.link_loss.states;
        let released: Vec<_> = states.extract_if(.., |&port, _| !forwards_loss(port)).collect();
        released.into_iter().for_each(|(port, _)| self.update_link(port));
    }
}
