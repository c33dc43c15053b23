//! The `sidestep` command. `commands` parses the command line and runs a subcommand, which prints
//! through `output`. The PE and the route server themselves are in `sidestep_control`.

mod commands;
mod output;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::Cli::parse().run() {
        Err(error) if !output::reader_has_left(&error) => {
            eprintln!("sidestep: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
