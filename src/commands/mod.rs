//! The subcommands.

pub mod capture;
pub mod change;
pub mod check;
pub mod demo;
pub mod doctor;
pub mod r#gen;
pub mod manual;
pub mod route_server;
pub mod run;
pub mod show;
pub mod top;
pub mod watch;
