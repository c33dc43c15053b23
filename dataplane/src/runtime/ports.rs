//! Starts DPDK, and opens the ports with their pools.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use super::{Options, Settings};
use crate::{
    dpdk::{Circumstances, Device, Eal, Error, Pool, Port, PortQueue, PortSettings, Probed, RING},
    forward::MAX_HELD,
    packet::{BACKLOG, BURST},
    tables::PortId,
};

/// What DPDK needs on each NUMA node that has a port.
#[derive(Clone, Copy)]
pub struct Memory {
    mbufs: usize,
    frame_room: usize,
}

impl Memory {
    pub fn new(workers: usize, ports: &[PortSettings]) -> Self {
        // An mbuf from any pool may end up queued on any port, so each node's pool must be able to
        // fill them all.
        let per_port = 2 * usize::from(RING) + BACKLOG + BURST;
        let mbufs = workers * (ports.len() * per_port + MAX_HELD + 2 * Pool::CACHE);
        // NICs count their buffers in kilobytes.
        let longest_frame = ports.iter().map(|port| usize::from(port.mtu) + 64).max();
        Self { mbufs, frame_room: longest_frame.unwrap_or(0).next_multiple_of(1024).max(2048) }
    }

    pub fn bytes(self, hugepages: bool) -> usize {
        const EAL_OVERHEAD: usize = 48 << 20;
        // DPDK lets no mbuf straddle two pages, which on small ones wastes the rest of each.
        let unit = if hugepages { 1 } else { 4096 };
        EAL_OVERHEAD + self.mbufs * Pool::bytes_per_mbuf(self.frame_room).next_multiple_of(unit)
    }
}

pub(super) struct Opened {
    pub ports: Vec<Arc<Port>>,
    pub pools: Vec<Pool>,
    /// For each worker, its queue on every port.
    pub queues: Vec<Vec<PortQueue>>,
}

pub(super) fn open_ports(
    settings: &Settings,
    options: &Options,
    cpus: &[usize],
) -> Result<Opened, Error> {
    let of = |port: &PortSettings, error| Error(format!("port {:?}: {error}", port.name));

    let workers = settings.workers.len();
    let memory @ Memory { mbufs, frame_room } = Memory::new(workers, &settings.ports);

    let mut nics = Vec::new();
    for port in &settings.ports {
        if let Device::Pci(nic) = &port.device {
            nic.require_usable().map_err(|error| of(port, error))?;
            nics.push(nic.clone());
        }
    }
    let bytes = memory.bytes(settings.hugepages);
    let eal = Eal::init(cpus, &nics, settings.hugepages, bytes, &options.eal_args)?;

    let probe = |port| Probed::find(&eal, port).map_err(|error| of(port, error));
    let devices = settings.ports.iter().map(probe).collect::<Result<Vec<_>, _>>()?;
    // Without hugepages, all memory counts as one node's.
    let node_of = |device: &Probed| if settings.hugepages { device.numa_node() } else { -1 };
    let has_one_pool = devices.iter().map(node_of).collect::<BTreeSet<_>>().len() == 1;

    let mut pools = BTreeMap::new();
    let (mut ports, mut queues) = (Vec::new(), Vec::from_iter((0..workers).map(|_| Vec::new())));
    for ((wanted, device), id) in settings.ports.iter().zip(devices).zip(0..=u8::MAX) {
        let node = node_of(&device);
        let pool = match pools.entry(node) {
            Entry::Occupied(pool) => *pool.get(),
            Entry::Vacant(slot) => *slot.insert(Pool::new(&eal, node, mbufs, frame_room)?),
        };
        let flow_control = options.flow_control.contains(PortId(id));
        let circumstances = Circumstances { flow_control, has_one_pool };
        let (port, its_queues) =
            Port::open(device, (wanted.clone(), circumstances), workers as u16, pool)
                .map_err(|error| of(wanted, error))?;
        ports.push(port);
        queues.iter_mut().zip(its_queues).for_each(|(worker, queue)| worker.push(queue));
    }
    Ok(Opened { ports, pools: pools.into_values().collect(), queues })
}
