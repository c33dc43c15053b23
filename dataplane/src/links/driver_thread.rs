//! A thread for each port, which makes the driver calls that can block: turning the link off and
//! on, clearing stale frames, a reset, polling a NIC that has no link interrupt, and reading a VF's
//! counters.
//!
//! The link watcher only leaves requests here and reads the results. So however slow one port's
//! driver is, the failure of another port is seen at once.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use super::watcher::poll_interval;
use crate::dpdk::Port;

/// The pause between two attempts at a reset. It is also the longest that the thread sleeps.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct DriverThread {
    pub port: Arc<Port>,
    is_disabled: AtomicBool,
    has_stale_frames: AtomicBool,
    /// Frames flow, so a link that is polled must be polled often.
    is_busy: AtomicBool,
    /// The latest reading of a link that is slow to read.
    polled_link: AtomicBool,
}

impl DriverThread {
    pub fn new(port: Arc<Port>) -> Arc<Self> {
        let polled_link = AtomicBool::new(port.link_is_up());
        let (is_disabled, has_stale_frames, is_busy) = Default::default();
        Arc::new(Self { port, is_disabled, has_stale_frames, is_busy, polled_link })
    }

    pub fn set_busy(&self, is_busy: bool) {
        if !self.is_busy.swap(is_busy, SeqCst) && is_busy {
            self.wake();
        }
    }

    /// Asks for the link to be turned off, or on again.
    pub fn set_disabled(&self, is_disabled: bool) {
        if self.is_disabled.swap(is_disabled, SeqCst) != is_disabled {
            self.wake();
        }
    }

    pub fn link_has_failed(&self) {
        if self.port.keeps_frames_while_down() {
            self.has_stale_frames.store(true, SeqCst);
            self.wake();
        }
    }

    /// Never blocks. A port counts as down while it waits for a reset, or for its stale frames to
    /// be cleared.
    pub fn link_is_up(&self) -> bool {
        let port = &self.port;
        if self.has_stale_frames.load(SeqCst) || port.is_turned_off() || port.needs_reset() {
            false
        } else if port.link_is_slow_to_read() {
            self.polled_link.load(SeqCst)
        } else {
            port.link_is_up()
        }
    }

    fn wake(&self) {
        self.port.interrupts.driver_thread.ring();
    }

    pub fn run(&self, stop: &AtomicBool) {
        self.port.interrupts.driver_thread.answer_here();
        let (mut has_warned, mut counters_due) = (false, Instant::now());
        while !stop.load(SeqCst) {
            if self.port.needs_reset() && !self.reset(&mut has_warned) {
                thread::sleep(RETRY_INTERVAL);
                continue;
            }
            self.follow_requests();
            if self.port.counters_are_slow_to_read() && Instant::now() >= counters_due {
                self.port.read_counters();
                counters_due = Instant::now() + RETRY_INTERVAL;
            }
            if self.port.link_is_slow_to_read() {
                self.set_polled_link(self.port.link_is_up());
                thread::park_timeout(poll_interval(self.is_busy.load(SeqCst)));
            } else {
                thread::park_timeout(RETRY_INTERVAL);
            }
        }
    }

    /// Returns whether the port works again.
    fn reset(&self, has_warned: &mut bool) -> bool {
        self.set_polled_link(false);
        let (port, outcome) = (self.port.name(), self.port.reset());
        match &outcome {
            Ok(()) => {
                tracing::warn!(event = "reset", port, "the device was reset, and has restarted")
            }
            Err(_) if *has_warned => {}
            Err(error) => tracing::warn!(event = "reset", port, "{error}; trying until it works"),
        }
        *has_warned = outcome.is_err();
        self.port.interrupts.link_changed();
        outcome.is_ok()
    }

    fn follow_requests(&self) {
        let is_disabled = self.is_disabled.load(SeqCst);
        // Clearing may restart the device, which would turn a disabled link back on.
        if !is_disabled && self.has_stale_frames.load(SeqCst) {
            self.set_polled_link(false);
            if let Err(error) = self.port.clear_transmit_rings() {
                tracing::warn!(port = self.port.name(), "{error}; resetting the device");
            }
            self.has_stale_frames.store(false, SeqCst);
            self.port.interrupts.link_changed();
        }
        let is_wrong = is_disabled != self.port.is_turned_off() || self.port.is_stuck_off();
        if is_wrong && !self.port.needs_reset() {
            self.set_polled_link(false);
            self.port.set_link(!is_disabled);
            self.port.interrupts.link_changed();
        }
    }

    fn set_polled_link(&self, up: bool) {
        if self.polled_link.swap(up, SeqCst) != up {
            self.port.interrupts.link_changed();
        }
    }
}
