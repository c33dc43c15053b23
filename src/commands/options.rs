//! The options that several subcommands share.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use serde_json::Value;
use sidestep_control::{
    api::{self, Action, Feed},
    config::DEFAULT_SOCKET,
};
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{fmt, prelude::*};

use crate::output;

// The running process that a command talks to. As a doc comment, clap would print this as help.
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

    /// Has the PE carry out an action, and prints its answer.
    pub fn act(&self, action: Action) -> anyhow::Result<()> {
        let message = api::act(self.socket(), action)?;
        if self.json {
            output::json(&serde_json::json!({ "message": message }))
        } else {
            output::line(message)
        }
    }

    /// Prints each item of a feed as it comes: as JSON, or as `describe` writes it.
    pub fn follow(&self, feed: Feed, describe: impl Fn(&Value) -> String) -> anyhow::Result<()> {
        api::follow(self.socket(), feed, output::say_listening, |item| {
            output::line(if self.json { item.to_string() } else { describe(&item) })
        })
    }
}

#[derive(clap::Args)]
pub struct Socket {
    /// The `socket` in the process's config
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET, env = "SIDESTEP_SOCKET")]
    pub socket: PathBuf,
}

#[derive(clap::Args)]
pub struct Logging {
    /// The least level to log: error, warn, info, or debug, which includes DPDK's own log
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "SIDESTEP_LOG")]
    log: Level,
    /// Log one JSON object to a line
    #[arg(long, env = "SIDESTEP_LOG_JSON")]
    log_json: bool,
}

impl Logging {
    pub fn start(&self) {
        let log = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let log = if self.log_json {
            log.json().flatten_event(true).boxed()
        } else {
            log.with_target(false).with_ansi(io::stderr().is_terminal()).boxed()
        };
        let log = log.with_filter(LevelFilter::from(self.log));
        tracing_subscriber::registry().with(log).with(api::event_layer()).init();
    }
}
