//! The commands that change a running PE.

use sidestep_control::api::{self, Action};

use super::show::Target;
use crate::output;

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

#[derive(clap::Args)]
pub struct Drain {
    /// Even if a segment has no other PE
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Clear {
    what: Clearable,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Clearable {
    /// Every packet and byte counter
    Counters,
    /// The MACs that this PE has learned
    Macs,
    /// The MACs that are frozen as duplicates
    Duplicates,
}

pub fn reload(target: &Target) -> anyhow::Result<()> {
    act(target, Action::Reload)
}

pub fn drain(Drain { force, target }: Drain) -> anyhow::Result<()> {
    act(&target, Action::Drain { drained: true, force })
}

pub fn undrain(target: &Target) -> anyhow::Result<()> {
    act(target, Action::Drain { drained: false, force: false })
}

pub fn clear(Clear { what, target }: Clear) -> anyhow::Result<()> {
    let [counters, macs, duplicates] =
        [Clearable::Counters, Clearable::Macs, Clearable::Duplicates].map(|it| it == what);
    act(&target, Action::Clear { counters, macs, duplicates })
}

pub fn circuit(Circuit { state, name, evi, target }: Circuit) -> anyhow::Result<()> {
    act(&target, Action::SetCircuits { circuit: name, evi, up: state == State::Up })
}

pub fn flush(Flush { port, target }: Flush) -> anyhow::Result<()> {
    act(&target, Action::Flush { port })
}

fn act(target: &Target, action: Action) -> anyhow::Result<()> {
    let message = api::act(target.socket(), action)?;
    if target.json {
        output::json(&serde_json::json!({ "message": message }))
    } else {
        output::line(message)
    }
}
