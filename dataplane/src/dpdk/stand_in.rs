//! A NIC in memory, with the habits that the real drivers' source shows.

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard},
    time::Duration,
};

use dpdk_sys::{SIDESTEP_RSS_ADDRESSES, SIDESTEP_RSS_FIELDS, SIDESTEP_RSS_PORTS};

use super::{
    Circumstances, Device, Error, Port, PortSettings,
    driver::{Capabilities, Configuration, Driver, Interrupts},
};
use crate::wire::Mac;

const FACTORY_MAC: Mac = Mac([2, 0xfa, 0, 0, 0, 1]);
pub const WRITTEN_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

#[derive(Default)]
pub struct State {
    pub driver: &'static str,
    pub is_polled: bool,
    pub has_cable: bool,
    pub transmitter_is_on: bool,
    pub is_started: bool,
    pub is_closed: bool,
    /// Its PF has reset it, so it passes nothing until it is reset and started.
    pub is_dead: bool,
    pub mac: Option<Mac>,
    pub takes_multicast: bool,
    pub flow_control: bool,
    pub rss_fields: u64,
    pub has_fast_free: bool,
    pub uses_fast_free: bool,
    /// Frames in the transmit ring.
    pub queued: usize,
    pub refuses_rss: Option<fn(u64) -> bool>,
    /// The calls that fail, the call that does not return, and every call so far.
    pub refuses: Vec<&'static str>,
    pub hangs_in: Option<&'static str>,
    pub calls: Vec<&'static str>,
    interrupts: Option<Arc<Interrupts>>,
}

impl State {
    /// What the other end of the cable sees.
    pub fn has_link(&self) -> bool {
        self.has_cable && self.transmitter_is_on
    }
}

#[derive(Clone, Default)]
pub struct Nic(Arc<(Mutex<State>, Condvar)>);

impl Nic {
    pub fn new(driver: &'static str) -> Self {
        let nic = Self::default();
        nic.edit(|state| (state.driver, state.has_cable) = (driver, true));
        nic
    }

    pub fn settings(&self) -> PortSettings {
        let (name, device) = (self.state().driver.into(), Device::parse("3b:00.0"));
        PortSettings { name, device, mtu: 1500, mac: Some(WRITTEN_MAC), link: Default::default() }
    }

    pub fn open(&self, queues: u16, flow_control: bool) -> Result<Port, Error> {
        self.open_in(queues, Circumstances { flow_control, has_one_pool: true })
    }

    fn open_in(&self, queues: u16, circumstances: Circumstances) -> Result<Port, Error> {
        Port::start(Box::new(self.clone()), self.settings(), queues, circumstances)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap()
    }

    pub fn edit(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.0.1.notify_all();
    }

    pub fn wait_until(&self, holds: impl Fn(&State) -> bool) {
        let waited =
            self.0.1.wait_timeout_while(self.state(), Duration::from_secs(30), |nic| !holds(nic));
        let (state, timeout) = waited.unwrap();
        assert!(!timeout.timed_out(), "gave up after {:?}", state.calls);
    }

    pub fn is_reset_by_its_pf(&self) {
        self.edit(|state| (state.is_dead, state.mac, state.takes_multicast) = (true, None, false));
        self.state().interrupts.as_ref().unwrap().device_was_reset();
    }

    fn call(&self, name: &'static str, effect: impl FnOnce(&mut State)) -> Result<(), Error> {
        self.edit(|state| {
            state.calls.extend(Some(name).filter(|call| state.calls.last() != Some(call)))
        });
        self.wait_until(|state| state.hangs_in != Some(name));
        if self.state().refuses.contains(&name) {
            return Err(Error(format!("cannot {name}")));
        }
        self.edit(effect);
        Ok(())
    }
}

impl Driver for Nic {
    fn capabilities(&self) -> Result<Capabilities, Error> {
        let state = self.state();
        let (driver, has_link_interrupt) = (state.driver.into(), !state.is_polled);
        Ok(Capabilities {
            driver,
            max_queues: 8,
            max_mtu: 9000,
            rss_fields: !0,
            has_link_interrupt,
            has_fast_free: state.has_fast_free,
        })
    }

    fn report_interrupts(&self, to: Arc<Interrupts>) {
        self.state().interrupts = Some(to);
    }

    fn configure(&self, wanted: Configuration) -> Result<(), Error> {
        assert!(!self.state().is_started);
        self.call("configure", |state| {
            (state.rss_fields, state.uses_fast_free) = (wanted.rss_fields, wanted.fast_free)
        })
    }

    /// igb turns flow control on here, and bnxt finds out only here what it cannot hash.
    fn start(&self) -> Result<(), Error> {
        let State { refuses_rss, rss_fields, .. } = *self.state();
        if refuses_rss.is_some_and(|refuses| refuses(rss_fields)) {
            return Err(Error("cannot hash these fields".into()));
        }
        self.call("start", |nic| {
            (nic.is_started, nic.transmitter_is_on, nic.flow_control) = (true, true, true)
        })
    }

    /// ice turns its link back on here.
    fn stop(&self) {
        let _ = self.call("stop", |nic| {
            (nic.is_started, nic.transmitter_is_on, nic.queued) = (false, true, 0)
        });
    }

    fn reset(&self) -> Result<(), Error> {
        self.call("reset", |nic| (nic.is_dead, nic.is_started, nic.queued) = (false, false, 0))
    }

    fn close(&self) {
        let _ = self.call("close", |state| state.is_closed = true);
    }

    /// An untrusted VF is told that this has worked.
    fn enable_promiscuous(&self) -> Result<(), Error> {
        self.call("be promiscuous", |_| {})
    }

    fn enable_all_multicast(&self) -> Result<(), Error> {
        self.call("take multicast", |state| state.takes_multicast = true)
    }

    fn mac(&self) -> Mac {
        self.state().mac.unwrap_or(FACTORY_MAC)
    }

    fn set_mac(&self, mac: Mac) -> Result<(), Error> {
        self.call("set the MAC", |state| state.mac = Some(mac))
    }

    fn set_flow_control(&self, is_on: bool) -> Result<(), Error> {
        self.call("set flow control", |state| state.flow_control = is_on)
    }

    fn restart_transmit_queue(&self, _: u16) -> Result<(), Error> {
        self.call("restart a queue", |state| state.queued = 0)
    }

    fn set_link(&self, up: bool) -> Result<(), Error> {
        self.call("set the link", |state| state.transmitter_is_on = up)
    }

    /// A VF that has been reset still reads as up.
    fn link_is_up(&self) -> bool {
        if self.state().hangs_in == Some("read the link") {
            let _ = self.call("read the link", |_| {});
        }
        self.state().has_link()
    }

    fn link_fault(&self) -> Option<String> {
        None
    }

    fn missed(&self) -> Option<u64> {
        Some(0)
    }
}

#[test]
fn each_filter_is_asked_for_whatever_came_of_the_others() {
    for refused in ["nothing", "be promiscuous", "take multicast", "set the MAC"] {
        let nic = Nic::new("net_iavf");
        nic.edit(|state| state.refuses.push(refused));
        let _port = nic.open(1, false).unwrap();
        let state = nic.state();
        assert!(state.calls.contains(&"be promiscuous"));
        assert_eq!(state.takes_multicast, refused != "take multicast");
        assert_eq!(state.mac, Some(WRITTEN_MAC).filter(|_| refused != "set the MAC"));
    }
}

#[test]
fn a_nic_that_can_receive_nothing_for_its_mac_is_refused_with_the_cure() {
    let nic = Nic::new("net_iavf");
    nic.edit(|state| state.refuses = vec!["be promiscuous", "set the MAC"]);
    let error = nic.open(1, false).err().unwrap().to_string();
    assert!(error.contains("trust on spoofchk off"), "{error}");
    assert!(nic.state().is_closed);
}

#[test]
fn a_port_starts_with_as_many_rss_fields_as_its_driver_takes_together() {
    let fields_taken = |queues, refuses_rss: fn(u64) -> bool| {
        let nic = Nic::new("net_bnxt");
        nic.edit(|state| state.refuses_rss = Some(refuses_rss));
        nic.open(queues, false).map(|_port| nic.state().rss_fields).ok()
    };
    assert_eq!(fields_taken(2, |_| false), Some(SIDESTEP_RSS_FIELDS));
    assert_eq!(fields_taken(1, |_| false), Some(0));
    let fewer = fields_taken(2, |fields| fields == SIDESTEP_RSS_FIELDS).unwrap();
    assert!(fewer != 0 && fewer != SIDESTEP_RSS_FIELDS);
    assert_eq!(
        fields_taken(2, |fields| fields & SIDESTEP_RSS_PORTS != 0),
        Some(SIDESTEP_RSS_ADDRESSES)
    );
    assert_eq!(fields_taken(2, |fields| fields != 0), Some(0));
    assert_eq!(fields_taken(2, |_| true), None);
}

#[test]
fn flow_control_is_off_unless_it_is_asked_for() {
    for is_asked_for in [false, true] {
        let nic = Nic::new("net_e1000_igb");
        let _port = nic.open(1, is_asked_for).unwrap();
        assert_eq!(nic.state().flow_control, is_asked_for);
    }
}

#[test]
fn fast_free_needs_a_driver_that_has_it_and_a_single_pool() {
    for (is_offered, has_one_pool) in [(true, true), (true, false), (false, true)] {
        let nic = Nic::new("net_i40e");
        nic.edit(|state| state.has_fast_free = is_offered);
        let _port = nic.open_in(1, Circumstances { has_one_pool, ..Default::default() }).unwrap();
        assert_eq!(nic.state().uses_fast_free, is_offered && has_one_pool);
    }
}
