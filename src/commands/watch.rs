//! `sidestep events` and `sidestep trace`

use serde_json::Value;
use sidestep_control::api::{self, Feed};

use super::show::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Events {
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Trace {
    /// How many packets to explain
    #[arg(default_value_t = 10)]
    count: u32,
    /// Only those that arrive on this port
    #[arg(long)]
    port: Option<String>,
    /// Only those that are dropped
    #[arg(long)]
    drops: bool,
    #[command(flatten)]
    target: Target,
}

pub fn events(Events { target }: Events) -> anyhow::Result<()> {
    follow(&target, Feed::Events, |event| {
        let fields = event.get("fields").and_then(Value::as_object).into_iter().flatten();
        let fields: String =
            fields.map(|(key, value)| format!(" {key}={}", output::cell(value))).collect();
        let [time, kind, message] =
            ["time", "kind", "message"].map(|key| output::field(event, key));
        format!("{time}  {kind:15}  {message}{fields}")
    })
}

pub fn trace(Trace { count, port, drops, target }: Trace) -> anyhow::Result<()> {
    follow(&target, Feed::Trace { count, port, drops }, |packet| {
        let steps = packet.get("steps").and_then(Value::as_array).into_iter().flatten();
        let steps: String = steps.map(|step| format!("\n  {}", output::cell(step))).collect();
        let [time, length, port] = ["time", "length", "port"].map(|key| output::field(packet, key));
        format!("{time}  {length} bytes on port {port}{steps}")
    })
}

fn follow(target: &Target, feed: Feed, describe: impl Fn(&Value) -> String) -> anyhow::Result<()> {
    api::follow(target.socket(), feed, output::say_listening, |item| {
        output::line(if target.json { item.to_string() } else { describe(&item) })
    })
}
