//! `sidestep check`

use std::path::PathBuf;

use sidestep_control::config;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file of a PE or of a route server
    config: PathBuf,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let summary = config::check(&arguments.config)?;
    output::line(format_args!("{} is valid: {summary}", arguments.config.display()))
}
