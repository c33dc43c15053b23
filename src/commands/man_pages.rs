//! `sidestep man-pages`

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Cli;

#[derive(clap::Args)]
pub struct Arguments {
    folder: PathBuf,
}

pub fn main(Arguments { folder }: Arguments) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), &folder)
        .with_context(|| format!("cannot write in {}", folder.display()))
}
