//! Hugepages for the packet buffers, on each NUMA node that has a NIC.

use std::{collections::BTreeSet, io::ErrorKind, os::unix::net::UnixStream};

use sidestep_dataplane::runtime::Memory;

use super::{
    Finding,
    Verdict::{Fault, Ok, Warning},
    machine::{Machine, NODES},
};
use crate::config::Config;

const SMALL_PAGES: &str = "hugepages-2048kB";
const SIZES: [(&str, usize); 2] = [(SMALL_PAGES, 2), ("hugepages-1048576kB", 1024)];

pub(super) fn examine(machine: &Machine, config: &Config, nics: &[&str]) -> Vec<Finding> {
    if !config.dpdk.hugepages {
        let warning = Warning.of("hugepages", "a NIC is to run without hugepages");
        return vec![match nics {
            [] => Ok.of("hugepages", "none are needed"),
            _ => warning.advise("Remove `hugepages = false` from [dpdk]."),
        }];
    }
    let ports: Vec<_> = config.ports.iter().map(|port| port.settings.clone()).collect();
    let needed = Memory::new(config.dpdk.workers.len(), &ports).bytes(true).div_ceil(1 << 20);
    // A running PE already holds the pages that it needs, so they do not count as free. A socket
    // that refuses the connection is stale, but one that denies permission may be live.
    let socket = std::path::absolute(&config.node.socket).unwrap_or_default();
    let is_running = UnixStream::connect(machine.path(socket))
        .map_or_else(|error| error.kind() == ErrorKind::PermissionDenied, |_| true);

    let mut nodes: BTreeSet<_> = nics.iter().flat_map(|nic| machine.node_of(nic)).collect();
    nodes.retain(|node| machine.has(&format!("{NODES}/node{node}")));
    let mut places: Vec<_> = (nodes.iter())
        .map(|node| (format!("{NODES}/node{node}/hugepages"), format!(" on node {node}")))
        .collect();
    if places.is_empty() {
        places.push(("/sys/kernel/mm/hugepages".into(), String::new()));
    }

    let (counter, state) =
        if is_running { ("nr_hugepages", "reserved") } else { ("free_hugepages", "free") };
    let examine = |(folder, place): (String, String)| {
        let count = |size, counter| {
            machine.text(&format!("{folder}/{size}/{counter}")).parse::<u32>().unwrap_or(0) as usize
        };
        let there: usize = SIZES.iter().map(|(size, each)| count(size, counter) * each).sum();
        let found = format!("{needed} MB are needed{place}, and {there} MB are {state}");
        if there >= needed {
            return Ok.of("hugepages", found);
        }
        let pages = count(&SMALL_PAGES, "nr_hugepages") + (needed - there).div_ceil(2);
        Fault
            .of("hugepages", found)
            .run(format!("echo {pages} > {folder}/{SMALL_PAGES}/nr_hugepages"))
    };
    places.into_iter().map(examine).collect()
}
