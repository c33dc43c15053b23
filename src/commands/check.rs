//! `sidestep check`

use std::path::PathBuf;

use sidestep_control::config;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file of a PE or of a route server
    config: PathBuf,
    /// Print JSON, also for an invalid file
    #[arg(long)]
    json: bool,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let outcome = config::check_with_warnings(&arguments.config);
    if arguments.json {
        let (summary, warnings) = outcome.as_ref().ok().cloned().unzip();
        let printed = output::json(&serde_json::json!({
            "valid": outcome.is_ok(),
            "summary": summary,
            "error": outcome.as_ref().err().map(ToString::to_string),
            "warnings": warnings.unwrap_or_default(),
        }));
        outcome?;
        return printed;
    }
    let (summary, warnings) = outcome?;
    output::line(format_args!("{} is valid: {summary}", arguments.config.display()))?;
    warnings.iter().try_for_each(|warning| output::line(format_args!("warning: {warning}")))
}
