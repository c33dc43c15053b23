//! `sidestep run`

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use sidestep_control::{api, config::Config};
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{fmt, prelude::*};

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
    /// Log one JSON object to a line
    #[arg(long, env = "SIDESTEP_LOG_JSON")]
    log_json: bool,
}

impl Logging {
    pub fn start(&self) {
        let log = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let log = if self.log_json {
            log.json().flatten_event(true).boxed()
        } else {
            log.with_target(false).with_ansi(io::stderr().is_terminal()).boxed()
        };
        let log = log.with_filter(LevelFilter::from(self.log));
        tracing_subscriber::registry().with(log).with(api::event_layer()).init();
    }
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    arguments.logging.start();
    Ok(sidestep_control::run(Config::load(&arguments.config)?)?)
}
