//! `sidestep run`

use std::path::PathBuf;

use sidestep_control::config::Config;

use super::options::Logging;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file
    config: PathBuf,
    #[command(flatten)]
    logging: Logging,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    arguments.logging.start();
    Ok(sidestep_control::run(Config::load(&arguments.config)?)?)
}
