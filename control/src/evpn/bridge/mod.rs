//! MACs and IP bindings.

pub(crate) mod bindings;
pub(crate) mod duplicates;
pub(crate) mod ip_moves;
pub(crate) mod learning;
pub(crate) mod macs;
pub(crate) mod probes;
pub(crate) mod proxy;
pub(crate) mod quota;
