//! The behaviours and their drops, seen from outside the worker.
#![cfg(test)]

mod bridging;
mod classes;
mod copies;
mod floods;
mod gateway;
mod headers;
mod host;
mod ipv4;
mod labelled;
mod liveness;
mod mpls;
mod node;
mod pbb;
mod properties;
mod proxy_arp;
mod quick_ways;
mod reroute;
#[path = "../rig/mod.rs"]
mod rig;
mod routed;
mod segments;
mod tags;
mod transit;
mod underlay;
mod vxlan;
