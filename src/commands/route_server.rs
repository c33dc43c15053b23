//! `sidestep route-server`

use std::path::PathBuf;

use sidestep_control::route_server;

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
    Ok(route_server::run(&arguments.config)?)
}
