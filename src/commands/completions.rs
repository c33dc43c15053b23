//! `sidestep completions`

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    shell: Shell,
}

pub fn main(Arguments { shell }: Arguments) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "sidestep", &mut script);
    output::line(String::from_utf8(script)?.trim_end())
}
