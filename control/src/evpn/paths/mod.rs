//! The paths to remote sites.

pub(super) mod destinations;
pub(super) mod selection;
