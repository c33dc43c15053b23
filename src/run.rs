//! `sidestep run`

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use sidestep_control::config::Config;
use tracing::Level;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file
    config: PathBuf,
    #[command(flatten)]
    logging: Logging,
}

#[derive(clap::Args)]
pub struct Logging {
    /// The least level to log: error, warn, info, or debug, which includes DPDK's own log
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "SIDESTEP_LOG")]
    log: Level,
}

impl Logging {
    pub fn start(&self) {
        tracing_subscriber::fmt()
            .with_max_level(self.log)
            .with_target(false)
            .with_ansi(io::stderr().is_terminal())
            .with_writer(io::stderr)
            .log_internal_errors(false)
            .init();
    }
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    arguments.logging.start();
    Ok(sidestep_control::run(Config::load(&arguments.config)?)?)
}
