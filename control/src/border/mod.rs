//! An Inter-AS option B border (RFC 4364 §10, fast-reroute draft §7.3).
//!
//! The border has a route server on each side, and the two have no session with each other. `relay`
//! passes each MPLS route from one to the other, and a `crossing` remembers it. On the way `rewrite`
//! makes this node its next hop, and replaces its labels with ones from the `allocator`. The control
//! thread installs those `swaps` in the workers' tables, before any route names them.

mod allocator;
mod crossing;
mod relay;
mod rewrite;
mod swaps;
#[cfg(test)]
mod tests;

#[cfg(feature = "fuzzing")]
pub(crate) use crossing::fuzz;
pub(crate) use relay::start;
pub(crate) use swaps::{Link, Swaps};
