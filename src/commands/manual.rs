//! Shell completions and man pages, made from the same definitions as `--help`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::{Cli, output};

#[derive(clap::Args)]
pub struct Completions {
    shell: Shell,
}

#[derive(clap::Args)]
pub struct Pages {
    folder: PathBuf,
}

pub fn completions(Completions { shell }: Completions) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "sidestep", &mut script);
    output::line(String::from_utf8(script)?.trim_end())
}

pub fn pages(Pages { folder }: Pages) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), &folder)
        .with_context(|| format!("cannot write in {}", folder.display()))
}
