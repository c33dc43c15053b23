//! Segments and their elections.

pub(super) mod circuit;
pub(super) mod election;
pub(super) mod last_resort;
pub(super) mod link_loss;
pub(super) mod port_state;
pub(super) mod ring;
pub(super) mod role;
pub(super) mod segment;
