//! The commands that change a running PE.

use sidestep_control::api::{self, Action};

use crate::{output, show::Target};

#[derive(clap::Args)]
pub struct Circuit {
    state: State,
    /// As `sidestep show circuits` names it
    #[arg(required_unless_present = "evi")]
    name: Option<String>,
    /// Every circuit of this EVI
    #[arg(long)]
    evi: Option<u32>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum State {
    Down,
    Up,
}

#[derive(clap::Args)]
pub struct Flush {
    /// An access port; all of them if it is left out
    port: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub fn circuit(Circuit { state, name, evi, target }: Circuit) -> anyhow::Result<()> {
    act(&target, Action::SetCircuits { circuit: name, evi, up: state == State::Up })
}

pub fn flush(Flush { port, target }: Flush) -> anyhow::Result<()> {
    act(&target, Action::Flush { port })
}

fn act(target: &Target, action: Action) -> anyhow::Result<()> {
    output::line(api::act(&target.socket, action)?)
}
