//! The routes and next hops of the core.

pub(crate) mod next_hops;
