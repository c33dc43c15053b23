//! Kernel hosts in different subnets, behind a pair and a remote PE with a route server each.

mod failures;
mod frr;
mod gateway;

use std::net::IpAddr;

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{Fabric, Mode, Pair, PairPlan, Subnet, wait_until};

/// A network behind the customer, which pe1 and pe2 have a static route to.
const BEHIND_CUSTOMER: &str = "203.0.113.1";

fn config(pe: u8, config: String) -> String {
    let timers = "[evpn]\ndf_wait = '300ms'\nhandover_time = '300ms'\nhold_time = '3s'";
    let route = "[[vrf.route]]\nprefix = '203.0.113.0/24'\nvia = '10.1.0.2'\n";
    Subnet::add_to_config(pe, config).replace("[evpn]", timers) + if pe == 3 { "" } else { route }
}

struct Net {
    pair: Pair,
    /// Of IPv4, and of IPv6.
    customer: [IpAddr; 2],
    remote: [IpAddr; 2],
}

impl Net {
    /// Runs a test once pe3 has both subnets. If it fails, prints what the PEs know.
    fn run(mode: Mode, fabric: Fabric, test: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let plan = PairPlan { edit: config, ..PairPlan::new(mode) };
        let pair = Pair::start_on(crate::binary(), plan, fabric)?;
        Subnet::CUSTOMER.join(&pair.customer)?;
        Subnet::REMOTE.join(&pair.remote)?;
        pair.customer.namespace.ip(&format!("address add {BEHIND_CUSTOMER}/32 dev lo"))?;
        let customer = Subnet::CUSTOMER.addresses_of(&pair.customer);
        let mut net = Self { customer, remote: Subnet::REMOTE.addresses_of(&pair.remote), pair };
        let pes: &[u8] = if mode == Mode::AllActive { &[1, 2] } else { &[1] };
        let outcome = ["10.1.0.0/24", "fd00:1::/64", "203.0.113.0/24"]
            .iter()
            .try_for_each(|prefix| net.wait_for_paths(prefix, pes))
            .and_then(|()| test(&mut net));
        outcome.with_context(|| net.describe())
    }

    /// Waits until pe3 routes a prefix to just these PEs.
    fn wait_for_paths(&self, prefix: &str, pes: &[u8]) -> Result<()> {
        let is_to = |path: &serde_json::Value, &pe: &u8| {
            let (path, address) = (path.as_str().unwrap(), self.pair.fabric().address(pe));
            path.starts_with(&format!("{address} ")) || path.starts_with(&format!("2001:db8:{pe}:"))
        };
        wait_until(&format!("pe3 to route {prefix} to {pes:?}"), || {
            let row = self.pair.pe(3)?.rows("ip-routes", &json!({"prefix": prefix}))?.pop();
            let paths = row.and_then(|row| row["paths"].as_array().cloned()).unwrap_or_default();
            Ok(paths.len() == pes.len() && paths.iter().zip(pes).all(|(path, pe)| is_to(path, pe)))
        })
    }

    fn describe(&self) -> String {
        let tables = ["show ip-routes", "show neighbors", "show drops"];
        let pes = (1..=3).filter_map(|pe| self.pair.pe(pe).ok());
        pes.flat_map(|pe| tables.map(|table| pe.ask(table))).flatten().collect::<String>()
            + &self.pair.log()
    }
}
