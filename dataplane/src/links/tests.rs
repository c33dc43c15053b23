//! The link watcher and the driver threads, on stand-ins for NICs.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{DriverThread, LinkSet, Links, Watcher};
use crate::{
    dpdk::{
        Port,
        stand_in::{Nic, WRITTEN_MAC},
    },
    tables::PortId,
};

const FIRST: PortId = PortId(0);
const SECOND: PortId = PortId(1);

/// The test takes the watcher's place, and calls it for each look.
struct Rig {
    links: Arc<Links>,
    watcher: Watcher,
    ports: Vec<Arc<Port>>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Rig {
    fn new(nics: &[&Nic]) -> Self {
        let ports: Vec<_> = nics.iter().map(|nic| Arc::new(nic.open(1, false).unwrap())).collect();
        let drivers: Vec<_> = ports.iter().cloned().map(DriverThread::new).collect();
        let (links, stop) = (Arc::<Links>::default(), Arc::<AtomicBool>::default());
        let mut watcher = Watcher::new(links.clone(), &drivers);
        assert!(watcher.look(Instant::now()));
        let run = |driver: Arc<DriverThread>| {
            let stop = stop.clone();
            thread::spawn(move || driver.run(&stop))
        };
        Self { threads: drivers.into_iter().map(run).collect(), links, watcher, ports, stop }
    }

    fn is_up(&mut self, port: PortId) -> bool {
        self.watcher.look(Instant::now());
        self.links.get().is_up(port)
    }

    fn wait_for(&mut self, port: PortId, up: bool) {
        spin_until("the link to change", || self.is_up(port) == up);
    }

    fn disable(&mut self, ports: &[PortId]) {
        self.links.signal(LinkSet::default(), ports.iter().copied().collect());
        self.watcher.look(Instant::now());
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

fn spin_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::yield_now();
    }
}

#[test]
fn a_reset_counts_as_link_down_at_once_and_the_port_returns_with_its_filters() {
    let nic = Nic::new("net_iavf");
    let mut rig = Rig::new(&[&nic]);
    nic.edit(|state| state.refuses.push("reset"));
    nic.is_reset_by_its_pf();
    assert!(!rig.is_up(FIRST));
    assert!(rig.ports[0].link_fault().unwrap().contains("reset"));

    // The first attempt fails, as it does while the PF is still down.
    nic.wait_until(|state| state.calls.contains(&"reset"));
    assert!(!rig.is_up(FIRST));
    nic.edit(|state| state.refuses.clear());
    rig.wait_for(FIRST, true);
    let state = nic.state();
    assert!(!state.is_dead && state.is_started && state.takes_multicast && !state.flow_control);
    assert_eq!(state.mac, Some(WRITTEN_MAC));
}

#[test]
fn a_reset_waits_until_the_worker_is_off_the_queues() {
    let nic = Nic::new("net_iavf");
    let mut rig = Rig::new(&[&nic]);
    let mut permit = rig.ports[0].suspension.permit(0);
    nic.edit(|state| state.hangs_in = Some("start"));
    nic.is_reset_by_its_pf();
    spin_until("the permit to be withdrawn", || {
        // A burst that takes a long time.
        thread::sleep(Duration::from_millis(20));
        assert!(!nic.state().calls.contains(&"reset"));
        permit.renew();
        !permit.is_valid()
    });
    nic.wait_until(|state| !state.is_dead);
    permit.renew();
    assert!(!permit.is_valid());

    nic.edit(|state| state.hangs_in = None);
    spin_until("a new permit", || {
        permit.renew();
        permit.is_valid()
    });
    rig.wait_for(FIRST, true);
}

#[test]
fn frames_left_in_a_ring_are_cleared_before_the_link_counts_as_up_again() {
    for (driver, call) in [("net_ixgbe", "restart a queue"), ("net_e1000_igb", "stop")] {
        let nic = Nic::new(driver);
        let mut rig = Rig::new(&[&nic]);
        nic.edit(|it| (it.has_cable, it.queued, it.hangs_in) = (false, 7, Some(call)));
        assert!(!rig.is_up(FIRST));
        nic.edit(|state| state.has_cable = true);
        assert!(!rig.is_up(FIRST));
        nic.edit(|state| state.hangs_in = None);
        rig.wait_for(FIRST, true);
        let state = nic.state();
        assert_eq!((state.queued, state.flow_control), (0, false), "{driver}");
    }
}

#[test]
fn a_queue_that_does_not_restart_gets_the_device_reset() {
    let nic = Nic::new("net_ixgbe");
    let mut rig = Rig::new(&[&nic]);
    nic.edit(|it| (it.has_cable, it.queued, it.refuses) = (false, 7, vec!["restart a queue"]));
    assert!(!rig.is_up(FIRST));
    nic.edit(|state| state.has_cable = true);
    rig.wait_for(FIRST, true);
    assert_eq!(nic.state().queued, 0);
}

#[test]
fn no_call_that_hangs_on_one_port_delays_the_failure_of_another() {
    type Cause = fn(&mut Rig, &Nic);
    let causes: [(&str, Cause); 4] = [
        ("set the link", |rig, _| rig.disable(&[FIRST])),
        ("read the link", |_, _| {}),
        ("reset", |_, nic| nic.is_reset_by_its_pf()),
        ("restart a queue", |rig, nic| {
            nic.edit(|state| state.has_cable = false);
            rig.wait_for(FIRST, false);
        }),
    ];
    for (call, cause) in causes {
        let (slow, other) = (Nic::new("net_ixgbe"), Nic::new("net_ice"));
        slow.edit(|state| state.is_polled = true);
        let mut rig = Rig::new(&[&slow, &other]);
        slow.edit(|state| state.hangs_in = Some(call));
        cause(&mut rig, &slow);
        slow.wait_until(|state| state.calls.last() == Some(&call));

        other.edit(|state| state.has_cable = false);
        assert!(!rig.is_up(SECOND), "{call}");
        assert_eq!(rig.ports[0].missed(), 0);
        slow.edit(|state| state.hangs_in = None);
    }
}

#[test]
fn a_disabled_link_stays_off_through_a_reset_and_returns_when_it_is_enabled() {
    let nic = Nic::new("net_e1000_igb");
    let mut rig = Rig::new(&[&nic]);
    rig.disable(&[FIRST]);
    nic.wait_until(|state| !state.has_link());
    nic.is_reset_by_its_pf();
    nic.wait_until(|state| !state.is_dead && state.takes_multicast && !state.has_link());
    rig.disable(&[]);
    rig.wait_for(FIRST, true);
    assert!(nic.state().has_link());
}

#[test]
fn a_link_that_its_driver_refuses_to_turn_on_is_tried_again() {
    let nic = Nic::new("net_e1000_igb");
    let mut rig = Rig::new(&[&nic]);
    rig.disable(&[FIRST]);
    nic.wait_until(|state| !state.has_link());
    nic.edit(|state| state.refuses.push("set the link"));
    rig.disable(&[]);
    spin_until("the first attempt", || !rig.ports[0].is_turned_off());
    nic.edit(|state| state.refuses.clear());
    rig.wait_for(FIRST, true);
}

#[test]
fn a_link_that_is_taken_down_at_the_exit_stays_down_after_it() {
    let (access, core) = (Nic::new("net_ice"), Nic::new("net_ice"));
    let mut rig = Rig::new(&[&access, &core]);
    let (links, port) = (rig.links.clone(), rig.ports[0].clone());
    let exit = move || links.take_down([FIRST].into_iter().collect(), |_| port.is_turned_off());
    let exit = thread::spawn(exit);
    rig.wait_for(FIRST, false);
    exit.join().unwrap();
    access.wait_until(|state| !state.has_link());
    assert!(rig.is_up(SECOND));

    drop(rig);
    let state = access.state();
    assert!(state.is_closed && !state.has_link());
}
