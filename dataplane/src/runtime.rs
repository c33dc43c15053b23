//! Brings DPDK, the ports and the threads up, and down again.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Instant,
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::{
    doorbell::Doorbell,
    dpdk::{self, Device, Eal, Error, Pool, Port, PortQueue, PortSettings, RING},
    links::{Links, Watcher},
    mailbox::Mailbox,
    packet::{BACKLOG, BURST},
    tables::Writer,
    worker::{Poll, Shared, Worker},
};

pub struct Settings {
    /// One CPU for each worker.
    pub workers: Vec<usize>,
    pub poll: Poll,
    pub hugepages: bool,
    pub ports: Vec<PortSettings>,
}

/// The running data plane. Dropping it stops the threads and closes the ports.
pub struct Runtime {
    pub ports: Vec<Arc<Port>>,
    pub pools: Vec<Pool>,
    pub links: Arc<Links>,
    pub workers: Vec<Shared>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Runtime {
    /// Moves the calling thread, and so all that it later starts, off the workers' CPUs.
    /// `control` is rung for each report and each change of a link.
    pub fn start(
        settings: &Settings,
        tables: &mut Writer,
        control: Arc<Doorbell>,
    ) -> Result<Self, Error> {
        let other_cpus = leave_to_workers(&settings.workers)?;
        let Opened { ports, pools, queues } = open_ports(settings, &other_cpus)?;
        let mut runtime = Self {
            links: Arc::new(Links::new(Watcher::lacp_ports(&ports))),
            ports,
            pools,
            workers: Vec::new(),
            stop: Arc::default(),
            threads: Vec::new(),
        };

        let mut watcher = Watcher::new(runtime.links.clone(), &runtime.ports);
        watcher.look(Instant::now());

        for (&cpu, queues) in settings.workers.iter().zip(queues) {
            let (tables, links, control) =
                (tables.reader(), runtime.links.clone(), control.clone());
            let poll = settings.poll;
            let (started, outcome) = mpsc::channel();
            runtime.spawn(format!("worker-{cpu}"), move |stop| {
                // Pinned first, so that the worker's memory is on its own NUMA node.
                let shared = pin(&[cpu]).and_then(|()| dpdk::register_thread()).map(|()| Shared {
                    links,
                    counters: Arc::default(),
                    mailbox: Arc::new(Mailbox::new(control)),
                });
                let worker =
                    shared.as_ref().ok().map(|shared| Worker::new(queues, tables, shared.clone()));
                if let (Ok(()), Some(worker)) = (started.send(shared), worker) {
                    worker.run(poll, stop);
                }
            })?;
            runtime
                .workers
                .push(outcome.recv().map_err(|_| Error("a worker ended at its start".into()))??);
        }
        watcher.mailboxes = runtime.workers.iter().map(|worker| worker.mailbox.clone()).collect();
        let workers = runtime.workers.clone();
        let work = move || workers.iter().map(|worker| worker.counters.busy_ns.get()).sum();
        runtime.spawn("links".into(), move |stop| watcher.run(stop, work, || control.ring()))?;
        Ok(runtime)
    }

    fn spawn(
        &mut self,
        name: String,
        run: impl FnOnce(&AtomicBool) + Send + 'static,
    ) -> Result<(), Error> {
        let stop = self.stop.clone();
        let thread = thread::Builder::new().name(name).spawn(move || run(&stop));
        self.threads
            .push(thread.map_err(|error| Error(format!("cannot start a thread: {error}")))?);
        Ok(())
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

/// Ports without workers, for a caller that polls them itself.
pub struct Bare {
    /// One of each port.
    pub queues: Vec<PortQueue>,
    pub pools: Vec<Pool>,
    ports: Vec<(String, Arc<Port>)>,
}

impl Bare {
    /// The calling thread takes the place of the only worker.
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let other_cpus = leave_to_workers(&settings.workers)?;
        let Opened { ports, pools, queues } = open_ports(settings, &other_cpus)?;
        pin(&settings.workers)?;
        let names = settings.ports.iter().map(|port| port.name.clone());
        Ok(Self {
            queues: queues.into_iter().flatten().collect(),
            pools,
            ports: names.zip(ports).collect(),
        })
    }

    /// The name of a port that has no link.
    pub fn first_down(&self) -> Option<&str> {
        self.ports.iter().find(|(_, port)| !port.link_is_up()).map(|(name, _)| name.as_str())
    }
}

/// What DPDK needs on each NUMA node that has a port.
#[derive(Clone, Copy)]
pub struct Memory {
    mbufs: usize,
    frame_room: usize,
}

impl Memory {
    pub fn new(workers: usize, ports: &[PortSettings]) -> Self {
        // Any mbuf may come to wait on any port, so each node's pool could fill them all.
        let per_port = 2 * usize::from(RING) + BACKLOG + BURST;
        let mbufs = workers * (ports.len() * per_port + 2 * Pool::CACHE);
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

struct Opened {
    ports: Vec<Arc<Port>>,
    pools: Vec<Pool>,
    /// For each worker, its queue on every port.
    queues: Vec<Vec<PortQueue>>,
}

fn open_ports(settings: &Settings, cpus: &[usize]) -> Result<Opened, Error> {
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
    let eal = Eal::init(cpus, &nics, settings.hugepages, memory.bytes(settings.hugepages))?;

    let mut pools = BTreeMap::new();
    let (mut ports, mut queues) = (Vec::new(), Vec::from_iter((0..workers).map(|_| Vec::new())));
    for wanted in &settings.ports {
        let port = Port::open(&eal, wanted.clone()).map_err(|error| of(wanted, error))?;
        // Without hugepages, all memory counts as one node's.
        let node = if settings.hugepages { port.numa_node() } else { -1 };
        let pool = match pools.entry(node) {
            Entry::Occupied(pool) => *pool.get(),
            Entry::Vacant(slot) => *slot.insert(Pool::new(&eal, node, mbufs, frame_room)?),
        };
        let (port, its_queues) =
            port.start(workers as u16, pool).map_err(|error| of(wanted, error))?;
        ports.push(port);
        queues.iter_mut().zip(its_queues).for_each(|(worker, queue)| worker.push(queue));
    }
    Ok(Opened { ports, pools: pools.into_values().collect(), queues })
}

/// Pins the calling thread to the CPUs that workers leave free, or to all if they leave none.
fn leave_to_workers(workers: &[usize]) -> Result<Vec<usize>, Error> {
    let allowed = sched_getaffinity(Pid::from_raw(0))
        .map_err(|error| Error(format!("cannot list the CPUs: {error}")))?;
    let allowed: Vec<usize> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    // An isolated CPU is not among the allowed, yet can be pinned to: so try each.
    workers.iter().try_for_each(|&cpu| pin(&[cpu]))?;
    let free: Vec<usize> = allowed.iter().copied().filter(|cpu| !workers.contains(cpu)).collect();
    let cpus = if free.is_empty() { allowed } else { free };
    pin(&cpus).map(|()| cpus)
}

fn pin(cpus: &[usize]) -> Result<(), Error> {
    let mut set = CpuSet::new();
    cpus.iter()
        .try_for_each(|&cpu| set.set(cpu))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .map_err(|_| Error(format!("cannot run on CPU {cpus:?}: set `workers` under [dpdk], or --cpu, to what `lscpu -e` lists")))
}
