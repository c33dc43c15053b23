//! The EVPN engine: events, routes and the time go in, and table changes, our own routes and the
//! next timer come out. It does no I/O and reads no clock, so tests can run whole networks of it.
//!
//! An event only records a fact, and marks what depends on that fact as dirty. `Engine::settle`
//! then recomputes each dirty thing from the facts alone. So the order of events matters only
//! where the protocol says that the latest route wins.
//!
//! | Part | Owns | Decides |
//! |---|---|---|
//! | `multihoming` | Segments and circuits | Who is DF, what each circuit lets through, and its backup |
//! | `bridge` | MACs and IP bindings | Whether each host is local or remote, and who answers its ARP |
//! | `irb` | The VRFs' prefixes | Where each prefix leads, and which subnets and static routes we advertise |
//! | `pbb` | Backbone MACs | Which of ours are advertised, and when the customer MACs behind one are flushed |
//! | `paths` | Destinations | Which PEs a remote MAC, a flood or a VPWS is sent to |
//! | `rib` | Received routes, and our own | Which routes are imported, and which PEs are alive |
//! | `teaching` | The hosts seen on a VPWS | What the customer's switch is told when a circuit changes hands |
//!
//! The parts never call each other. Each borrows the `Context`, and `engine` hands the result of
//! one part to the next.

mod bridge;
mod context;
mod engine;
mod free_ids;
mod irb;
mod keys;
mod limit_warning;
mod multihoming;
mod paths;
mod pbb;
mod queries;
mod rib;
#[cfg(test)]
mod simulation;
mod teaching;
mod timers;

pub(crate) use bridge::{ActiveBinding, Learned, Learning};
pub(crate) use engine::Engine;
pub(crate) use keys::MacKey;
pub(crate) use queries::Tally;
pub(crate) use timers::Time;
