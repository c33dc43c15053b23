//! The worker on real mbufs and memif ports, when buffers or room run out.
//!
//! It is one test in a binary of its own, since DPDK starts once in a process. `scripts/test --all`
//! also runs it under valgrind.
#![cfg(test)]

mod rig;

use std::{
    ffi::c_void,
    ptr::null_mut,
    sync::atomic::{AtomicU16, Ordering},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity},
    unistd::Pid,
};
use rig::*;
use sidestep_dataplane::{
    dpdk::{self, Device, PortQueue, PortSettings},
    packet::{BURST, Backlog, Burst, Packet, Queue},
    runtime::{Bare, Settings},
    worker::{Poll, Shared, Worker},
};

/// The largest number of frames that any driver has been asked for in one call.
static MAX_REQUEST: AtomicU16 = AtomicU16::new(0);

/// DPDK calls this after each receive call, with what the driver was asked for.
#[expect(unsafe_code)]
fn watch_requests(port: u16) {
    extern "C" fn note(
        _: u16,
        _: u16,
        _: *mut *mut dpdk_sys::rte_mbuf,
        received: u16,
        asked: u16,
        _: *mut c_void,
    ) -> u16 {
        MAX_REQUEST.fetch_max(asked, Ordering::Relaxed);
        received
    }
    // SAFETY: the port has a queue 0, and the callback touches no mbuf.
    let added = unsafe { dpdk_sys::rte_eth_add_rx_callback(port, 0, Some(note), null_mut()) };
    assert!(!added.is_null());
}

struct Bench {
    worker: Worker<PortQueue>,
    shared: Shared,
    /// The other end of each of the worker's ports.
    peers: Vec<PortQueue>,
    pool: dpdk::Pool,
    now: Instant,
}

/// The worker's ports, then their peers.
fn open() -> Bare {
    let port = |(number, role): (usize, &str)| {
        let (id, socket) = (number % PORTS.len(), std::process::id());
        let name = format!("net_memif{number},role={role},id={id},socket=sidestep{socket}");
        let device = Device::parse(&name);
        PortSettings { name, device, mtu: 1600, mac: None, link: Default::default() }
    };
    let roles = ["server", "client"].into_iter().flat_map(|role| PORTS.map(|_| role));
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpu = (0..CpuSet::count()).find(|&cpu| allowed.is_set(cpu) == Ok(true));
    let ports = roles.enumerate().map(port).collect();
    let settings =
        Settings { workers: cpu.into_iter().collect(), poll: Poll::Busy, hugepages: false, ports };
    let bare = Bare::open(&settings).unwrap();
    (0..2 * PORTS.len() as u16).for_each(watch_requests);
    let deadline = Instant::now() + Duration::from_secs(60);
    while let Some(port) = bare.first_down() {
        assert!(Instant::now() < deadline, "{port} does not connect");
        thread::sleep(Duration::from_millis(1));
    }
    bare
}

impl Bench {
    fn new() -> Self {
        let (mut bare, shared) = (open(), shared());
        let peers = bare.queues.split_off(PORTS.len());
        let worker =
            Worker::new(std::mem::take(&mut bare.queues), tables().reader(), shared.clone());
        let mut this = Self { worker, shared, peers, pool: bare.pools[0], now: Instant::now() };
        // A memif client lends its buffers when it first receives.
        PORTS.into_iter().for_each(|port| drop(this.take(port)));
        this
    }

    fn offer(&mut self, port: PortId, frame: &[u8], count: usize) {
        let peer = &mut self.peers[usize::from(port)];
        let mut packets = Backlog::from_iter((0..count).map(|_| peer.allocate(frame).unwrap()));
        peer.transmit(&mut packets);
        assert!(packets.is_empty());
    }

    fn work(&mut self) {
        while self.worker.round(self.now) > 0 {}
        // The vector paths of i40e, ice and iavf corrupt their rings if they are asked for more.
        assert_eq!(MAX_REQUEST.load(Ordering::Relaxed), 32);
    }

    fn take(&mut self, port: PortId) -> Vec<Frame> {
        let (mut frames, mut burst) = (Vec::new(), Burst::new());
        loop {
            self.peers[usize::from(port)].receive(&mut burst);
            if burst.is_empty() {
                return frames;
            }
            frames.extend(burst.drain(..).map(|packet| packet.bytes().to_vec()));
        }
    }

    fn drops(&self, reason: DropReason) -> usize {
        self.shared.counters.drops(reason).get() as usize
    }

    /// Every path gives on mbufs what it gives on the rig's buffers, and keeps none.
    fn assert_healthy(&mut self) {
        let mut model = Rig::new();
        for (port, frame) in assortment() {
            self.now += Duration::from_secs(1);
            model.now += Duration::from_secs(1);
            self.offer(port, &frame, 1);
            self.work();
            model.offer(port, &frame);
            let out = PORTS
                .into_iter()
                .flat_map(|port| self.take(port).into_iter().map(move |it| (port, it)));
            assert_eq!(Vec::from_iter(out), model.run().sent);
        }
        assert_eq!(self.pool.count().0, 0);
    }
}

#[test]
fn a_full_ring_and_an_empty_pool_cost_counted_drops_and_no_mbuf() {
    let mut bench = Bench::new();
    bench.assert_healthy();

    let offered = 10 * BURST;
    for _ in 0..offered / BURST {
        bench.offer(WEST, &to_sid(LINE_SID, &udp(FAR_HOST, CE_HOST, 1)), BURST);
        assert_eq!(bench.worker.round(bench.now), BURST, "one round gathers several calls");
        bench.work();
    }
    assert!(bench.drops(TxFull) > 0 && bench.pool.count().0 > 0);
    bench.now += Duration::from_secs(1);
    bench.work();
    assert_eq!(bench.take(LINE).len() + bench.drops(TxFull), offered);
    bench.assert_healthy();

    bench.offer(WEST, &to_sid(FLOOD_SID, &udp(FAR_HOST, Mac::BROADCAST, 1)), 64);
    let mut hoard: Vec<_> = std::iter::from_fn(|| bench.peers[0].allocate(&[])).collect();
    bench.work();
    assert_eq!(
        (bench.drops(NoBuffer), bench.pool.count().1),
        (0, 0),
        "the frames wait in their ring"
    );
    // DPDK 24.11 receives nothing until it can have 32.
    hoard.truncate(hoard.len() - 32);
    bench.work();
    drop(hoard);
    let copies = bench.take(CE).len() + bench.take(OFFICE).len();
    assert!(bench.drops(NoBuffer) > 0);
    assert_eq!(copies + bench.drops(NoBuffer), 2 * 64);
    bench.assert_healthy();
    // To close both ends of a memif in one process races with the driver's own thread.
    std::mem::forget(bench);
}
