//! An Inter-AS option B border (RFC 4364 §10, fast-reroute draft §7.3).
//!
//! The border has a route server on each side, and the two have no session with each other. `relay`
//! passes each MPLS route from one to the other. On the way `rewrite` makes this node its next hop,
//! and replaces its labels with ones from the `allocator`. The control thread installs those `swaps`
//! in the workers' tables, before any route names them.

mod allocator;
mod relay;
mod rewrite;
mod swaps;
#[cfg(test)]
mod tests;

pub(crate) use relay::start;
#[cfg(feature = "fuzzing")]
pub(crate) use rewrite::fuzz;
pub(crate) use swaps::{Link, Swaps};
