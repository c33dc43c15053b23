//! Real PE processes and kernel hosts in private namespaces, for the demo, tests and benchmarks.
//!
//! Namespaces have no names and processes die with their parent, so nothing can be left behind.
//! This crate is internal to the `sidestep` binary and promises no stable interface.

mod capture;
mod daemon;
mod fabric;
mod frozen;
mod frr;
mod gobgp;
mod host;
mod namespace;
mod null_pe;
mod pair;
mod process;
mod ring;
mod routing;
mod site;
mod stalls;
mod stream;
mod task;
mod transport;
mod triangle;
mod wait;
mod workload;

pub use capture::{Capture, Frame, Tap};
pub use daemon::Daemon;
pub use fabric::Fabric;
pub use frozen::Frozen;
pub use frr::start_frr;
pub use gobgp::{gobgpd_binary, rejoin_gobgp_mesh, start_gobgp_mesh, start_gobgpd};
pub use host::{Host, gratuitous_arp};
pub use namespace::{Namespace, become_root};
pub use null_pe::null_pe;
pub use pair::{
    Cost, Direction, Fault, Kind, MIXED_VLANS, Outcome, Pair, PairPlan, Program, Report, Streams,
};
pub use process::Process;
pub use routing::Subnet;
pub use site::Site;
pub use stalls::{forget_stalls, repeat_after_stall};
pub use stream::{Stream, Tally, Traffic};
pub use transport::Transport;
pub use triangle::{Mode, Plan, RouteServer, Service, Triangle};
pub use wait::{stop_waiting_on_signals, wait_for, wait_until};
pub use workload::{Profile, Size, Template, TunneledWorkload, Workload};
