//! How frames cross the core.

pub(crate) mod srv6;
