//! Whether a pair's network is as it should be while nothing is wrong.

use std::{thread, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    Direction, PES, Pair, Program, igp,
    plan::{BRIDGE_VLAN, VPWS_VLAN},
    wiring::Core,
};
use crate::{Mode, daemon::has_fields, wait_until};

/// Each service has the number of its VLAN.
const EVIS: [u16; 2] = [BRIDGE_VLAN, VPWS_VLAN];
/// Each look starts processes, which compete with the PEs for the CPUs.
const PAUSE_BETWEEN_LOOKS: Duration = Duration::from_millis(100);

impl Pair {
    /// Waits until every session is up, pe1 is the DF, and both PEs protect each other.
    pub fn converge(&mut self) -> Result<()> {
        ensure!(self.faults.is_empty(), "{:?} must be repaired first", self.faults);
        let mut objection = Ok(());
        let waited = wait_until("the network to converge", || {
            self.switch.require_running()?;
            self.second.iter_mut().try_for_each(|second| second.switch.require_running())?;
            for (program, daemon) in &mut self.running {
                daemon.require_running().with_context(|| format!("{program} has died"))?;
            }
            objection = self.check_roles().and_then(|()| self.check_sessions());
            if objection.is_err() {
                thread::sleep(PAUSE_BETWEEN_LOOKS);
            }
            Ok(objection.is_ok())
        });
        waited.map_err(|error| match objection {
            Ok(()) => error,
            Err(objection) => objection.context(error),
        })?;
        self.journal.note("converged");
        Ok(())
    }

    /// Fails if a PE has frozen a MAC, or has learned a host of the far side on its own circuit.
    pub fn check_macs(&self) -> Result<()> {
        for pe in PES {
            let from_afar = if pe == 3 { Direction::FromCustomer } else { Direction::ToCustomer };
            let far_host = from_afar.hosts(self, BRIDGE_VLAN).0.mac_text();
            for row in self.pe(pe)?.show("macs")? {
                let is = |key, value: &str| row.get(key).is_some_and(|found| found == value);
                ensure!(!is("origin", "duplicate"), "pe{pe} has frozen a MAC: {row}");
                let is_on_circuit = row.get("circuit").is_some_and(Value::is_string);
                let is_misplaced = is("mac", &far_host) && is_on_circuit;
                ensure!(!is_misplaced, "pe{pe} has a remote host on a circuit: {row}");
            }
        }
        Ok(())
    }

    /// Returns a PE's BFD sessions with other PEs, or nothing if its binary has no BFD.
    pub fn bfd_sessions(&self, pe: u8) -> Result<Option<Vec<Value>>> {
        match self.pe(pe)?.rows("bfd", &json!({"kind": "pe"})) {
            Err(error) if error.to_string().contains("invalid value 'bfd'") => Ok(None),
            sessions => sessions.map(Some),
        }
    }

    fn check_roles(&self) -> Result<()> {
        let protected = self.plan.fast_reroute;
        let for_each_evi = |pattern: Value| {
            EVIS.map(|evi| {
                let mut pattern = pattern.clone();
                pattern.as_object_mut().map(|fields| fields.insert("evi".into(), evi.into()));
                (1, pattern)
            })
        };
        for (pe, what, pattern) in [
            (1, "segments", json!({"role": "df", "bdf": self.fabric().address(2)})),
            (2, "segments", json!({"role": "bdf", "df": self.fabric().address(1)})),
            (1, "circuits", json!({"protected": protected, "state": "forwarding"})),
            (2, "circuits", json!({"protected": protected})),
        ] {
            self.expect(Program::Pe(pe), what, for_each_evi(pattern))?;
        }
        if self.second.is_some() {
            let count = self.pe(1)?.show("circuits")?.len();
            self.expect(Program::Pe(1), "segments", [(count, json!({"role": "df"}))])?;
            for pe in [1, 2].map(Program::Pe) {
                self.expect(pe, "circuits", [(count, json!({"protected": protected}))])?;
            }
        }
        if let Some(members) = self.switch.distributing() {
            let wanted = [true, self.plan.mode == Mode::AllActive];
            ensure!(members == wanted, "the LAG's members distribute as {members:?}");
        }
        Ok(())
    }

    fn check_sessions(&self) -> Result<()> {
        // A server's three peers are either all PEs, or its own PE and the other servers.
        for server in self.route_servers() {
            self.expect(server, "peers", [(3, json!({"state": "established"}))])?;
        }
        let mut routes = vec![(0, json!({"origin": "stale"}))];
        for (pe, evi) in PES.into_iter().flat_map(|pe| EVIS.map(|evi| (pe, evi))) {
            let route = json!({"type": "ad-per-evi", "rd": format!("192.0.2.{pe}:{evi}")});
            // pe3 is on no segment, so only its VPWS has such a route.
            routes.push((usize::from(pe != 3 || evi == VPWS_VLAN), route));
        }
        for pe in PES.map(Program::Pe) {
            self.expect(pe, "peers", [(1, json!({"state": "established"}))])?;
            self.expect(pe, "routes", routes.clone())?;
        }
        PES.into_iter().try_for_each(|pe| self.check_underlay(pe))?;
        self.check_bfd()
    }

    /// On a switch and in a ring, each PE reaches its two neighbours directly.
    fn check_underlay(&self, pe: u8) -> Result<()> {
        if self.wiring.core != Core::Ring {
            let count = if self.wiring.core == Core::Switch { 2 } else { 1 };
            return self.expect(Program::Pe(pe), "next-hops", [(count, json!({"state": "up"}))]);
        }
        igp::check(self.wiring.site(pe)?)?;
        let routes = PES.into_iter().filter(|&other| other != pe).map(|other| {
            let port = if other == igp::site_before(pe) { "core" } else { "onward" };
            let prefix = self.fabric().prefix(other);
            (1, json!({"prefix": prefix, "port": port, "origin": "kernel", "state": "up"}))
        });
        self.expect(Program::Pe(pe), "next-hops", routes)
    }

    /// Every two PEs that speak BFD have a session that is up.
    fn check_bfd(&self) -> Result<()> {
        let mut speakers = Vec::new();
        for pe in PES {
            speakers.extend(self.bfd_sessions(pe)?.map(|sessions| (pe, sessions)));
        }
        for (pe, sessions) in &speakers {
            for (other, _) in speakers.iter().filter(|(other, _)| other != pe) {
                let up = json!({"address": self.fabric().address(*other), "state": "up"});
                let is_up = |session| has_fields(session, &up);
                ensure!(sessions.iter().any(is_up), "pe{pe}'s BFD to pe{other} is not up");
            }
        }
        Ok(())
    }

    /// Fails unless, for each pattern, `show WHAT` has just so many rows with its fields.
    fn expect(
        &self,
        program: Program,
        what: &str,
        counts: impl IntoIterator<Item = (usize, Value)>,
    ) -> Result<()> {
        let rows = self.daemon(program)?.show(what)?;
        for (count, pattern) in counts {
            let found = rows.iter().filter(|row| has_fields(row, &pattern)).count();
            ensure!(found == count, "{program} has {found} {what} with {pattern}, and not {count}");
        }
        Ok(())
    }
}
