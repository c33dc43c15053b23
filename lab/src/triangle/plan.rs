//! What a triangle is to run, and the config of each of its PEs.

use anyhow::Result;
use serde::Serialize;

use crate::Site;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    Bridge,
    Vpws,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    AllActive,
    SingleActive,
}

#[derive(Clone)]
pub struct Plan {
    pub service: Service,
    pub mode: Mode,
    pub fast_reroute: bool,
    pub workers: usize,
    pub mtu: u16,
    /// Has the last word on each PE's config.
    pub edit: fn(pe: u8, config: String) -> String,
}

impl Plan {
    pub fn new(service: Service, mode: Mode) -> Self {
        Self { service, mode, fast_reroute: true, workers: 1, mtu: 1500, edit: |_, config| config }
    }

    pub fn config(&self, pe: u8) -> Result<String> {
        Ok((self.edit)(pe, self.underlay(pe)? + &self.static_service(pe)))
    }

    fn underlay(&self, pe: u8) -> Result<String> {
        let cpus = Site::cpus()?;
        let workers: Vec<_> = cpus.iter().cycle().skip(pe.into()).take(self.workers).collect();
        let mtu = self.mtu;
        let mut config = format!(
            r#"
            [node]
            name = "pe{pe}"
            address = "2001:db8:{pe}::1"
            locator = "2001:db8:{pe}::/48"
            socket = "pe{pe}.sock"
            [dpdk]
            workers = {workers:?}
            poll = "adaptive"
            hugepages = false
            [[port]]
            name = "core"
            role = "core"
            device = "net_tap0,iface=core{pe}"
            address = "2001:db8:f::{pe}/64"
            [[port]]
            name = "ce"
            role = "access"
            device = "net_tap1,iface=ce{pe}"
            mtu = {mtu}
            "#
        );
        for other in (1..=3).filter(|&other| other != pe) {
            config += &format!(
                "[[route]]\nprefix = \"2001:db8:{other}::/48\"\nvia = \"2001:db8:f::{other}\"\n"
            );
        }
        Ok(config)
    }

    /// pe1 is the DF, and pe3 sends to it alone.
    fn static_service(&self, pe: u8) -> String {
        let peer = 3 - pe;
        let service = match (self.service, pe) {
            (Service::Bridge, 3) => r#"
                flood_sids = ["2001:db8:1:f001::", "2001:db8:2:f001::"]
                remote_macs = [{ mac = "02:ce:00:00:00:01", sid = "2001:db8:1:e001::" }]
                [[bridge.circuit]]"#
                .to_owned(),
            (Service::Bridge, _) => format!(
                r#"
                flood_sids = ["2001:db8:{peer}:f001:aaaa::", "2001:db8:3:f001::"]
                remote_macs = [{{ mac = "02:ce:00:00:00:03", sid = "2001:db8:3:e001::" }}]
                [[bridge.circuit]]
                macs = ["02:ce:00:00:00:01"]
                split_horizon_argument = 0xaaaa"#
            ),
            (Service::Vpws, 3) => "remote_sid = \"2001:db8:1:e001::\"\n[vpws.circuit]".to_owned(),
            (Service::Vpws, _) => "remote_sid = \"2001:db8:3:e001::\"\n[vpws.circuit]".to_owned(),
        };
        let head = match self.service {
            Service::Bridge => "[[bridge]]\nflood_function = 0xf001",
            Service::Vpws => "[[vpws]]",
        };
        let mut config =
            format!("{head}\nevi = 100\nfunction = 0xe001\n{service}\nport = \"ce\"\n");
        if pe != 3 && self.fast_reroute {
            config += "reroute_argument = 0xaaaa\n";
            config += &format!("backup_sid = \"2001:db8:{peer}:e001:aaaa::\"\n");
        }
        config += match (pe, self.mode, self.service) {
            (2, Mode::SingleActive, _) => "blocked = true\n",
            (2, Mode::AllActive, Service::Bridge) => "flood_blocked = true\n",
            _ => "",
        };
        config
    }
}
