//! The customer's switch, between its host and its links to pe1 and pe2.

mod carrier;
mod lacp;
mod lag;
mod port;

use std::{
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use anyhow::Result;
use carrier::Carrier;
use lag::Lag;
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, poll},
    sys::socket::{setsockopt, sockopt},
};

use super::wiring::{HOST_PORT, Wiring};
use crate::{Site, task::Task};

/// The links to pe1 and to pe2.
type Uplinks = [&'static str; 2];

const UPLINKS: Uplinks = ["ce1", "ce2"];

pub(super) struct Switch {
    task: Task,
    lag: Option<Arc<lag::Status>>,
}

impl Switch {
    /// Call it before the PEs start, so that it sees their links come up.
    pub fn start(wiring: &Wiring, is_lag: bool) -> Result<Self> {
        if !is_lag {
            return Self::start_bridge(wiring, &wiring.customer, UPLINKS);
        }
        let mut lag = Lag::new(&wiring.customer.namespace, watch(wiring, UPLINKS)?)?;
        let status = Some(lag.status.clone());
        Ok(Self { task: Task::repeat("the customer's LAG", move || lag.step()), lag: status })
    }

    pub fn start_bridge(wiring: &Wiring, site: &Site, uplinks: Uplinks) -> Result<Self> {
        Ok(Self { task: start_bridge(site, uplinks, watch(wiring, uplinks)?)?, lag: None })
    }

    /// For a LAG, whether each member distributes.
    pub fn distributing(&self) -> Option<[bool; 2]> {
        Some(self.lag.as_ref()?.distributing.each_ref().map(|member| member.load(Relaxed)))
    }

    pub fn discarded(&self) -> u64 {
        self.lag.as_ref().map_or(0, |lag| lag.discarded.load(Relaxed))
    }

    pub fn require_running(&mut self) -> Result<()> {
        self.task.require_running()
    }
}

fn watch(wiring: &Wiring, [first, second]: Uplinks) -> Result<[Carrier; 2]> {
    let of = |pe, uplink| Carrier::watch(&wiring.site(pe)?.namespace, uplink);
    Ok([of(1, first)?, of(2, second)?])
}

/// A learning bridge without STP. It forwards between its uplinks, so two DFs make a loop.
fn start_bridge(site: &Site, uplinks: Uplinks, mut carriers: [Carrier; 2]) -> Result<Task> {
    let namespace = site.namespace.clone();
    site.switch("switch", &[HOST_PORT])?;
    for uplink in uplinks {
        namespace.ip(&format!("link set {uplink} master switch"))?;
        // About 15,000 small frames a second: ample for the streams, and a bound on a loop.
        namespace
            .run(&format!("tc qdisc add dev {uplink} root tbf rate 8mbit burst 64k limit 64k"))?;
    }
    Ok(Task::repeat("the customer's bridge", move || {
        wait_to_read(carriers.iter().map(AsFd::as_fd))?;
        // The veth does not lose its carrier with the TAP. But nothing passes the TAP meanwhile,
        // so all that is left to do is what a bridge does then: forget the port's MACs.
        for (carrier, uplink) in carriers.iter_mut().zip(uplinks) {
            if carrier.has_dropped()? {
                namespace.ip(&format!("link set {uplink} type bridge_slave fdb_flush"))?;
            }
        }
        Ok(())
    }))
}

/// Returns when a socket can be read, or after 5 ms, which is the precision of LACP's timers.
fn wait_to_read<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>) -> Result<()> {
    let mut sockets: Vec<_> =
        sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
    match poll(&mut sockets, 5u8) {
        Ok(_) | Err(Errno::EINTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Lets a socket ride out a busy machine. Only real root may exceed the system's limit.
fn enlarge_buffer(socket: &OwnedFd) -> nix::Result<()> {
    const BYTES: usize = 16 << 20;
    setsockopt(socket, sockopt::RcvBufForce, &BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BYTES))
}
