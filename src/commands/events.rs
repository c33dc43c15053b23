//! `sidestep events`

use serde_json::Value;
use sidestep_control::api::Feed;

use super::options::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
}

pub fn main(Arguments { target }: Arguments) -> anyhow::Result<()> {
    target.follow(Feed::Events, |event| {
        let fields = event.get("fields").and_then(Value::as_object).into_iter().flatten();
        let fields: String =
            fields.map(|(key, value)| format!(" {key}={}", output::cell(value))).collect();
        let [time, kind, message] =
            ["time", "kind", "message"].map(|key| output::field(event, key));
        format!("{time}  {kind:15}  {message}{fields}")
    })
}
