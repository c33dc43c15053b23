//! Whole networks of PEs in one thread: real engines, tables and workers, on a simulated clock,
//! with routes that are shuffled, delayed and repeated.

mod best_path;
mod border;
#[cfg(feature = "vectors")]
mod captures;
mod chaos;
mod dead_ends;
mod deployed;
mod deployment;
mod elections;
mod failures;
mod ip_moves;
mod maintenance;
#[path = "../../../../dataplane/tests/rig/memory.rs"]
#[allow(dead_code)]
mod memory;
mod mobility;
mod network;
mod node;
mod pbb;
mod proxy;
mod remote;
mod ring;
mod routing;
mod scale;
mod server_loss;
mod transports;

use std::time::Duration;

use network::Network;
use node::{CE, OWN, Spec};
use sidestep_dataplane::wire::Mac;

use crate::encap::Transport;

const CUSTOMER: Mac = Mac([2, 0xce, 0, 0, 0, 1]);
const HOST: Mac = Mac([2, 0xce, 0, 0, 0, 2]);
/// VLANs, and also EVIs.
const BRIDGE: u16 = 100;
const ODD_BRIDGE: u16 = 101;
const VPWS: u16 = 200;
/// To the engine, MPLS on Ethernet is the same as MPLS in UDP.
const TRANSPORTS: [Transport; 3] = [Transport::Srv6, Transport::Vxlan, Transport::MplsUdp];

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
