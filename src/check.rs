//! `sidestep check`

use std::path::PathBuf;

use sidestep_control::config::Config;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file
    config: PathBuf,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let config = Config::load(&arguments.config)?;
    output::line(format_args!("{} is valid: {}", arguments.config.display(), config.summary()))
}
