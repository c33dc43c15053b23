//! Three PEs: a customer on both pe1 and pe2, and a remote host on pe3.
//!
//! ```text
//!            ┌─ ce1 ─ pe1 ─ core1 ─┐
//! customer ──┤                     ├─ core3 ─ pe3 ─ ce3 ── remote
//!            └─ ce2 ─ pe2 ─ core2 ─┘
//! ```

mod plan;
mod static_service;

use std::path::Path;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
pub(crate) use plan::node_and_ports;
pub use plan::{Mode, Plan, RouteServer, Service};
use serde_json::json;

use crate::{Daemon, Fabric, Host, Process, Site, gobgpd_binary, start_gobgp_mesh};

pub struct Triangle {
    pub pe1: Daemon,
    pub pe2: Daemon,
    pub pe3: Daemon,
    pub route_servers: Vec<Process>,
    pub customer: Host,
    pub remote: Host,
    pub plan: Plan,
    pub site: Site,
}

impl Triangle {
    /// Returns once the network is ready to carry traffic.
    pub fn start(binary: &Path, plan: Plan) -> Result<Self> {
        Self::start_on(binary, plan, Fabric::default())
    }

    /// The same on any transport.
    pub fn start_on(binary: &Path, plan: Plan, fabric: Fabric) -> Result<Self> {
        let this = Self::launch_on(binary, plan, fabric)?;
        this.converge()?;
        Ok(this)
    }

    /// Returns once the PEs run.
    pub fn launch(binary: &Path, plan: Plan) -> Result<Self> {
        Self::launch_on(binary, plan, Fabric::default())
    }

    /// The same on any transport.
    pub fn launch_on(binary: &Path, plan: Plan, fabric: Fabric) -> Result<Self> {
        let mut site = Site::new(binary)?;
        site.fabric = fabric;
        let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
        site.switch("core", &[])?;
        site.switch("near", &["customer"])?;
        site.switch("far", &["remote"])?;
        let route_servers = match plan.route_server {
            RouteServer::None => Vec::new(),
            RouteServer::Sidestep => vec![site.start_route_server()?.process],
            RouteServer::Gobgp => start_gobgp_mesh(&site, &gobgpd_binary(), 3)?,
        };
        let [pe1, pe2, pe3] = [1, 2, 3].map(|number| start_pe(&site, &plan, number));
        let this =
            Self { pe1: pe1?, pe2: pe2?, pe3: pe3?, route_servers, customer, remote, plan, site };
        this.send_by(1)?;
        Ok(this)
    }

    pub fn pe(&self, number: u8) -> &Daemon {
        match number {
            1 => &self.pe1,
            2 => &self.pe2,
            _ => &self.pe3,
        }
    }

    /// Waits until both of the customer's links are in service.
    pub fn converge(&self) -> Result<()> {
        Daemon::wait_for_underlay(&[&self.pe1, &self.pe2, &self.pe3])?;
        if self.plan.route_server != RouteServer::None {
            if self.plan.mode != Mode::SingleFlowActive {
                let df = json!({"role": "df", "bdf": self.site.fabric.address(2)});
                self.pe1.wait_for_row("segments", df)?;
                self.pe2.wait_for_row("segments", json!({"role": "bdf"}))?;
            }
            for (kind, pe) in
                ["ad-per-es", "ad-per-evi"].into_iter().flat_map(|kind| [(kind, 1), (kind, 2)])
            {
                let next_hop = self.site.fabric.address(pe);
                self.pe3.wait_for_row("routes", json!({"type": kind, "next_hop": next_hop}))?;
            }
        }
        for pe in [&self.pe1, &self.pe2].into_iter().filter(|_| self.plan.fast_reroute) {
            pe.wait_for_row("circuits", json!({"protected": true}))?;
        }
        self.remote.wait_to_reach(&self.customer).context("the network carries nothing")?;
        // Until its MAC is known, frames to a host are flooded, and so not protected.
        if self.plan.service == Service::Bridge {
            self.pe3.wait_for_row("macs", json!({"mac": self.customer.mac_text()}))?;
            self.pe1.wait_for_row("macs", json!({"mac": self.remote.mac_text()}))?;
        }
        Ok(())
    }

    /// Starts pe1 or pe2 again, once it has ended. The customer sends by the other.
    pub fn revive(&mut self, number: u8) -> Result<()> {
        let pe = if number == 1 { &mut self.pe1 } else { &mut self.pe2 };
        pe.wait()?;
        *pe = start_pe(&self.site, &self.plan, number)?;
        self.send_by(3 - number)
    }

    fn signal_route_servers(&mut self, signal: Signal) -> Result<()> {
        self.route_servers.iter_mut().try_for_each(|server| server.signal(signal))
    }

    pub fn pause_route_servers(
        &mut self,
        meanwhile: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        self.signal_route_servers(Signal::SIGSTOP)?;
        meanwhile(self)?;
        self.signal_route_servers(Signal::SIGCONT)
    }

    /// Kills the bundled route server, and starts an empty one after `meanwhile`.
    pub fn replace_route_server(
        &mut self,
        meanwhile: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        self.route_servers.clear();
        meanwhile(self)?;
        self.route_servers.push(self.site.start_route_server()?.process);
        Ok(())
    }

    /// Takes a link down and up so many times, as fast as the kernel can.
    pub fn flap(&self, pe: u8, times: usize) -> Result<()> {
        self.site.namespace.ip(&format!("link set ce{pe} down\nlink set ce{pe} up\n").repeat(times))
    }

    /// Takes the customer's link to a PE down. The customer turns to its other link.
    pub fn cut(&self, pe: u8) -> Result<()> {
        self.site.set_link(&format!("ce{pe}"), false)?;
        self.send_by(3 - pe)
    }

    pub fn restore(&self, pe: u8) -> Result<()> {
        self.site.set_link(&format!("ce{pe}"), true)
    }

    /// Makes the customer send every frame on one link, as a LAG or a ring does for each flow.
    /// Where the PEs block a link, the customer is a plain switch.
    pub fn send_by(&self, pe: u8) -> Result<()> {
        let uplink = |pe, flood| {
            format!(
                "link set ce{pe} type bridge_slave learning off \
                 flood {flood} mcast_flood {flood} bcast_flood {flood}"
            )
        };
        match self.plan.mode {
            Mode::AllActive | Mode::SingleFlowActive => {
                self.site.namespace.ip(&[uplink(3 - pe, "off"), uplink(pe, "on")].join("\n"))
            }
            Mode::SingleActive | Mode::PortActive => Ok(()),
        }
    }
}

fn start_pe(site: &Site, plan: &Plan, number: u8) -> Result<Daemon> {
    let pe = site.start("run", &format!("pe{number}"), &plan.config_on(site.fabric, number)?)?;
    site.plug(&format!("core{number}"), "core")?;
    if number == 3 {
        site.plug("ce3", "far")?;
    } else {
        // The customer never forwards from one uplink to the other.
        site.plug(&format!("ce{number}"), "near")?;
        site.namespace.ip(&format!("link set ce{number} type bridge_slave isolated on"))?;
    }
    Ok(pe)
}
