//! `sidestep doctor`

use std::path::PathBuf;

use sidestep_control::{
    config::Config,
    doctor::{self, Finding, Verdict},
};

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file of a PE
    config: PathBuf,
    /// Print a JSON array instead of a list
    #[arg(long)]
    json: bool,
    /// Read sys/ and proc/ in this folder, such as a copy from another machine
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let findings = doctor::examine(&Config::load(&arguments.config)?, &arguments.root)?;
    let printed = if arguments.json {
        output::json(&findings)
    } else {
        output::line(findings.iter().map(describe).collect::<Vec<_>>().join("\n"))
    };
    let is_fit = findings.iter().all(|finding| finding.verdict != Verdict::Fault);
    anyhow::ensure!(is_fit, "this machine cannot run the PE yet: mend each fault, as root");
    printed
}

fn describe(Finding { verdict, check, found, advice, command }: &Finding) -> String {
    let verdict = match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Fault => "FAULT",
    };
    let cures = advice.iter().cloned().chain(command.iter().map(|command| format!("# {command}")));
    let cures: String = cures.map(|cure| format!("\n{:20}{cure}", "")).collect();
    format!("{verdict:9}{check:11}{found}{cures}")
}
