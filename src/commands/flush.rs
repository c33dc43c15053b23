//! `sidestep flush`

use sidestep_control::api::Action;

use super::options::Target;

#[derive(clap::Args)]
pub struct Arguments {
    /// An access port; all of them if it is left out
    port: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub fn main(Arguments { port, target }: Arguments) -> anyhow::Result<()> {
    target.act(Action::Flush { port })
}
