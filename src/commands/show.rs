//! `sidestep show`

use std::path::{Path, PathBuf};

use sidestep_control::{
    api::{self, Subject},
    config::DEFAULT_SOCKET,
};

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    what: Subject,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Target {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    socket: Socket,
}

impl Target {
    pub fn socket(&self) -> &Path {
        &self.socket.socket
    }
}

#[derive(clap::Args)]
pub struct Socket {
    /// The `socket` in the process's config
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET, env = "SIDESTEP_SOCKET")]
    pub socket: PathBuf,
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
