//! The `sidestep` command.

mod commands;
mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::*;

/// An EVPN provider edge for SRv6 on DPDK, with fast reroute
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a PE in the foreground, until SIGTERM or SIGINT
    Run(run::Arguments),
    /// Run a route server in the foreground, until SIGTERM or SIGINT
    RouteServer(route_server::Arguments),
    /// Check a config file, without DPDK or root
    Check(check::Arguments),
    /// Check that this machine can run a PE's config, and say what mends each fault
    Doctor(doctor::Arguments),
    /// Show the state of a running PE or route server
    Show(show::Arguments),
    /// Show live rates, worker load and what is being rerouted
    Top(top::Arguments),
    /// Print link, DF, reroute and MAC events as they happen
    Events(watch::Events),
    /// Explain the next packets step by step
    Trace(watch::Trace),
    /// Write a port's packets, or the dropped ones, as pcapng
    Capture(capture::Arguments),
    /// Apply the changes in a running PE's config file
    Reload(show::Target),
    /// Move the multihomed customers' traffic to the peers, for maintenance
    Drain(change::Drain),
    /// Put a drained PE back in service
    Undrain(show::Target),
    /// Zero the counters, forget learned MACs, or release frozen ones
    Clear(change::Clear),
    /// Shut a circuit down, or bring it up again
    Circuit(change::Circuit),
    /// Forget a port's learned MACs; on a ring, act as on a topology change
    Flush(change::Flush),
    /// Cut a customer's link under traffic, on three PEs in private namespaces
    Demo(demo::Arguments),
    /// Send numbered frames through a PE from DPDK ports, and measure rate, loss and latency
    Gen(r#gen::Arguments),
    /// Print a shell's completions for this command
    Completions(manual::Completions),
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages(manual::Pages),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(arguments) => run::main(arguments),
        Command::RouteServer(arguments) => route_server::main(arguments),
        Command::Check(arguments) => check::main(arguments),
        Command::Doctor(arguments) => doctor::main(arguments),
        Command::Show(arguments) => show::main(arguments),
        Command::Top(arguments) => top::main(arguments),
        Command::Events(arguments) => watch::events(arguments),
        Command::Trace(arguments) => watch::trace(arguments),
        Command::Capture(arguments) => capture::main(arguments),
        Command::Reload(target) => change::reload(&target),
        Command::Drain(arguments) => change::drain(arguments),
        Command::Undrain(target) => change::undrain(&target),
        Command::Clear(arguments) => change::clear(arguments),
        Command::Circuit(arguments) => change::circuit(arguments),
        Command::Flush(arguments) => change::flush(arguments),
        Command::Demo(arguments) => demo::main(arguments),
        Command::Gen(arguments) => r#gen::main(arguments),
        Command::Completions(arguments) => manual::completions(arguments),
        Command::ManPages(arguments) => manual::pages(arguments),
    };
    match outcome {
        Err(error) if !output::reader_has_left(&error) => {
            eprintln!("sidestep: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
