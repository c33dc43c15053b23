//! `sidestep trace`

use serde_json::Value;
use sidestep_control::api::Feed;

use super::options::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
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

pub fn main(Arguments { count, port, drops, target }: Arguments) -> anyhow::Result<()> {
    target.follow(Feed::Trace { count, port, drops }, |packet| {
        let steps = packet.get("steps").and_then(Value::as_array).into_iter().flatten();
        let steps: String = steps.map(|step| format!("\n  {}", output::cell(step))).collect();
        let [time, length, port] = ["time", "length", "port"].map(|key| output::field(packet, key));
        format!("{time}  {length} bytes on port {port}{steps}")
    })
}
