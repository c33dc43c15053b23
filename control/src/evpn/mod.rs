//! The EVPN engine.
#![allow(dead_code, unfulfilled_lint_expectations)]

pub(crate) mod label;
pub(crate) mod route;
