//! Raw bindings to the system's DPDK. `sidestep_dataplane::dpdk` holds their safe owners.

// Generated code keeps C's names and explains none of its `unsafe`.
#![allow(unsafe_code, nonstandard_style, clippy::all, clippy::restriction)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
