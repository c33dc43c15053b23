//! `sidestep show`

use sidestep_control::api::{self, Subject};

use super::options::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    what: Subject,
    #[command(flatten)]
    target: Target,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let mut rows = api::show(arguments.target.socket(), arguments.what)?;
    if arguments.target.json {
        return output::json(&rows);
    }
    if arguments.what == Subject::Drops {
        rows.retain(|row| row.get("packets").is_some_and(|packets| packets != 0));
    }
    output::table(&rows)
}
