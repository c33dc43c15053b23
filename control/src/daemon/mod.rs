//! A running PE.

pub(crate) mod drain;
pub(crate) mod mode;
pub(crate) mod pe;
pub(crate) mod reload;
pub(crate) mod run;
pub(crate) mod static_mode;
pub(crate) mod watchdog;
