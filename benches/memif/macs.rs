//! The MAC table's memory, and what changes to it cost a worker.
//!
//! The data plane runs in this process, so that the changes come at an exact rate.

use std::{
    cell::RefCell,
    net::Ipv6Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use sidestep_dataplane::{
    dpdk::{Device, PortSettings},
    runtime::{Runtime, Settings},
    tables::*,
    wire::Mac,
    worker::Poll,
};
use sidestep_lab::{Profile, Site, Workload};

use crate::{binary, median, replay, run_on};

const BRIDGE: ServiceId = ServiceId(0);
const CIRCUIT: CircuitId = CircuitId(0);
/// Those that get the traffic, and all.
const BUSY_MACS: u32 = 1000;
const MACS: u32 = 100_000;

fn writer() -> Result<Writer> {
    let locator = Locator::new("2001:db8:1::/48".parse()?).context("a bad locator")?;
    Ok(Writer::new(Ipv6Addr::LOCALHOST, locator, &["2001:db8::/32".parse()?], &[]))
}

fn set(writer: &mut Writer, host: u32, watched: Option<bool>) {
    let entry = watched.map(|watched| MacEntry::Local { circuit: CIRCUIT, watched });
    writer.set_mac(BRIDGE, Mac(Workload::host(host)), entry);
}

/// The most, as the table grows from 10,000 MACs to a million and shrinks again.
pub fn bytes_for_each() -> Result<f64> {
    let (mut writer, mut most) = (writer()?, 0f64);
    let growing = (1..=1_000_000).map(|host| (host, Some(false)));
    for (host, entry) in growing.chain((1..=1_000_000).rev().map(|host| (host, None))) {
        set(&mut writer, host, entry);
        if host % 10_000 == 0 {
            most = most.max(writer.mac_table_bytes() as f64 / f64::from(host));
        }
    }
    Ok(most)
}

/// The time for a frame under 100,000 changes a second, over that under none.
pub fn cost_of_churn() -> Result<f64> {
    thread_local! {
        /// DPDK starts only once in a process.
        static BRIDGING: RefCell<Option<Bridging>> = const { RefCell::new(None) };
    }
    BRIDGING.with_borrow_mut(|slot| {
        let bridging = match slot {
            Some(bridging) => bridging,
            None => slot.insert(Bridging::start()?),
        };
        let cost = |_| Ok(bridging.rate(0.0)? / bridging.rate(100_000.0)?);
        Ok(median((0..11).map(cost).collect::<Result<_>>()?))
    })
}

struct Bridging {
    runtime: Runtime,
    writer: Writer,
    changes: u32,
}

impl Bridging {
    fn start() -> Result<Self> {
        let mut writer = writer()?;
        let mac = Mac([2, 0, 0, 0, 0, 1]);
        writer.add_core_port(PortId(0), CorePort { mac, address: None, mtu: 1500 });
        writer.add_access_port(PortId(1), mac, false);
        let attachment = Attachment {
            port: PortId(1),
            vlan: None,
            mtu: 1500,
            service: BRIDGE,
            kind: ServiceKind::Bridge,
            reroute_argument: 0,
            split_horizon_argument: 0,
            proxy_arp: false,
            remote: DestinationId(0),
        };
        writer.add_circuit(CIRCUIT, attachment);
        writer.set_circuit(CIRCUIT, Gate::Open, None);
        writer.add_function(0xe001, Function::Dt2uReroute(BRIDGE));
        (0..MACS).for_each(|host| set(&mut writer, host, Some(false)));
        writer.publish();

        let site = Site::new(binary())?;
        let workload = Workload { macs: BUSY_MACS, ..Workload::new(Profile::EndDt2u) };
        let port = |name: String| PortSettings {
            device: Device::parse(&name),
            name,
            mtu: 1500,
            mac: None,
            link: Default::default(),
        };
        let settings = Settings {
            workers: vec![1],
            poll: Poll::Busy,
            hugepages: false,
            ports: replay::devices(&site, workload, 1)?.map(port).into(),
        };
        run_on(&[0, 1])?;
        let runtime = Runtime::start(&settings, &mut writer, Arc::default())?;
        Ok(Self { runtime, writer, changes: 0 })
    }

    /// In turn: a write to a MAC that has traffic, a new MAC, and the removal of the oldest idle one.
    fn change(&mut self) {
        let round = self.changes / 3;
        let (host, watched) = match self.changes % 3 {
            0 => (round % BUSY_MACS, Some((round / BUSY_MACS).is_multiple_of(2))),
            1 => (MACS + round, Some(false)),
            _ => (BUSY_MACS + round, None),
        };
        set(&mut self.writer, host, watched);
        self.changes += 1;
        if self.changes.is_multiple_of(500) {
            self.writer.publish();
        }
    }

    /// Frames a second.
    fn rate(&mut self, changes_a_second: f64) -> Result<f64> {
        let counters = self.runtime.workers.first().context("no worker")?.counters.clone();
        let sent = || counters.port(PortId(1)).tx.packets.get();
        let (start, before, changes) = (Instant::now(), sent(), self.changes);
        while start.elapsed() < Duration::from_millis(40) {
            if f64::from(self.changes - changes) < start.elapsed().as_secs_f64() * changes_a_second
            {
                self.change();
            }
        }
        let frames = sent() - before;
        ensure!(frames > 0, "the frames were not bridged");
        Ok(frames as f64 / start.elapsed().as_secs_f64())
    }
}
