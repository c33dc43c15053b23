//! The command line: one file or folder for each subcommand.

mod capture;
mod check;
mod circuit;
mod clear;
mod completions;
mod demo;
mod doctor;
mod drain;
mod events;
mod flush;
mod r#gen;
mod man_pages;
mod options;
mod reload;
mod route_server;
mod run;
mod show;
mod top;
mod trace;
mod undrain;

use clap::{Parser, Subcommand};
use options::Target;

/// An EVPN provider edge for SRv6, VXLAN and MPLS on DPDK, with fast reroute
#[derive(Parser)]
#[command(version)]
pub struct Cli {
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
    Events(events::Arguments),
    /// Explain the next packets step by step
    Trace(trace::Arguments),
    /// Write a port's packets, or the dropped ones, as pcapng
    Capture(capture::Arguments),
    /// Apply the changes in a running PE's config file
    Reload(Target),
    /// Move the multihomed customers' traffic to the peers, for maintenance
    Drain(drain::Arguments),
    /// Put a drained PE back in service
    Undrain(Target),
    /// Zero the counters, forget learned MACs, or release frozen ones
    Clear(clear::Arguments),
    /// Shut a circuit down, or bring it up again
    Circuit(circuit::Arguments),
    /// Forget a port's learned MACs; on a ring, act as on a topology change
    Flush(flush::Arguments),
    /// Cut a customer's link under traffic, on three PEs in private namespaces
    Demo(demo::Arguments),
    /// Send numbered frames through a PE from DPDK ports, and measure rate, loss and latency
    Gen(r#gen::Arguments),
    /// Print a shell's completions for this command
    Completions(completions::Arguments),
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages(man_pages::Arguments),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Run(arguments) => run::main(arguments),
            Command::RouteServer(arguments) => route_server::main(arguments),
            Command::Check(arguments) => check::main(arguments),
            Command::Doctor(arguments) => doctor::main(arguments),
            Command::Show(arguments) => show::main(arguments),
            Command::Top(arguments) => top::main(arguments),
            Command::Events(arguments) => events::main(arguments),
            Command::Trace(arguments) => trace::main(arguments),
            Command::Capture(arguments) => capture::main(arguments),
            Command::Reload(target) => reload::main(&target),
            Command::Drain(arguments) => drain::main(arguments),
            Command::Undrain(target) => undrain::main(&target),
            Command::Clear(arguments) => clear::main(arguments),
            Command::Circuit(arguments) => circuit::main(arguments),
            Command::Flush(arguments) => flush::main(arguments),
            Command::Demo(arguments) => demo::main(arguments),
            Command::Gen(arguments) => r#gen::main(arguments),
            Command::Completions(arguments) => completions::main(arguments),
            Command::ManPages(arguments) => man_pages::main(arguments),
        }
    }
}
