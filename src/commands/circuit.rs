//! `sidestep circuit`

use sidestep_control::api::Action;

use super::options::Target;

#[derive(clap::Args)]
pub struct Arguments {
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

pub fn main(Arguments { state, name, evi, target }: Arguments) -> anyhow::Result<()> {
    target.act(Action::SetCircuits { circuit: name, evi, up: state == State::Up })
}
