//! `sidestep clear`

use sidestep_control::api::Action;

use super::options::Target;

#[derive(clap::Args)]
pub struct Arguments {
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
    /// The MACs and IP addresses that are frozen as duplicates
    Duplicates,
}

pub fn main(Arguments { what, target }: Arguments) -> anyhow::Result<()> {
    let [counters, macs, duplicates] =
        [Clearable::Counters, Clearable::Macs, Clearable::Duplicates].map(|kind| kind == what);
    target.act(Action::Clear { counters, macs, duplicates })
}
