//! Ports that need no load generator: one replays frames from memory, and one discards them.

use std::{fs::File, time::Duration};

use anyhow::Result;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use sidestep_lab::{Site, Workload};

/// The input and the output device, with so many queues.
pub fn devices(site: &Site, workload: Workload, queues: usize) -> Result<[String; 2]> {
    let path = site.path("input.pcap");
    let mut file = PcapWriter::new(File::create(&path)?)?;
    for frame in workload.input().map(|template| template.frame()) {
        file.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))?;
    }
    let inputs = format!(",rx_pcap={}", path.display()).repeat(queues);
    Ok([format!("net_pcap0,infinite_rx=1{inputs}"), "net_null0,no-rx=1".into()])
}
