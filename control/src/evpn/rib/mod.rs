//! Routes.

pub(super) mod import;
pub(super) mod own_routes;
pub(super) mod resync;
pub(super) mod table;
