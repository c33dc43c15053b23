//! `sidestep drain`

use sidestep_control::api::Action;

use super::options::Target;

#[derive(clap::Args)]
pub struct Arguments {
    /// Even if a segment has no other PE that is ready, or its peer's routes are stale
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    target: Target,
}

pub fn main(Arguments { force, target }: Arguments) -> anyhow::Result<()> {
    target.act(Action::Drain { drained: true, force })
}
