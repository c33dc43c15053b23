//! The PE as the management API sees it.

use std::sync::atomic::Ordering;

use sidestep_dataplane::telemetry::counters::Counters;

use super::{drain, pe::Pe, reload};
use crate::{
    api::{ManagedPe, View},
    event::Event,
    evpn::Time,
};

impl ManagedPe for Pe {
    fn view(&self) -> View<'_> {
        View {
            config: &self.config,
            runtime: &self.runtime,
            writer: &self.writer,
            border: self.border.as_ref(),
            underlay: &self.underlay,
            bfd: &self.bfd,
            learning: self.mode.learning(),
            engine: self.mode.engine(),
            route_client: self.mode.route_client(),
            missed_before: &self.missed_before,
        }
    }

    fn handle(&mut self, event: Event) {
        self.mode.handle(event, Time::now());
    }

    fn apply(&mut self) {
        self.turn(Time::now());
    }

    fn reload(&mut self) -> Result<String, String> {
        reload::reload(self)
    }

    fn drain(&mut self, drained: bool, force: bool) -> Result<String, String> {
        drain::set_drained(self, drained, force)
    }

    /// Only a worker may write its counters, so each is asked to clear them in its next rounds.
    fn clear_counters(&mut self) {
        for worker in &self.runtime.workers {
            worker.mailbox.uncleared.store(Counters::PARTS, Ordering::Relaxed);
        }
        self.missed_before = self.runtime.ports.iter().map(|port| port.missed()).collect();
    }
}
