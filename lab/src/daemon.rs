//! Asking a running `sidestep` process, as an operator would.

use std::{
    ops::{Deref, DerefMut},
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{Process, wait_for, wait_until};

/// A `sidestep` process, with its management socket.
pub struct Daemon {
    pub(crate) process: Process,
    pub(crate) binary: PathBuf,
    pub socket: PathBuf,
}

impl Daemon {
    /// Runs a `sidestep` command against this process, and returns what it printed.
    pub fn ask(&self, words: &str) -> Result<String> {
        let mut command = Command::new(&self.binary);
        let output = command.args(words.split(' ')).arg("--socket").arg(&self.socket).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn show(&self, what: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.ask(&format!("show {what} --json"))?)?)
    }

    /// The sum of a column.
    pub fn total(&self, what: &str, key: &str) -> Result<u64> {
        let rows = self.show(what)?;
        rows.iter().map(|row| row.get(key).and_then(Value::as_u64).context("not a count")).sum()
    }

    /// The rows that have all the fields of `pattern`.
    pub fn rows(&self, what: &str, pattern: &Value) -> Result<Vec<Value>> {
        let mut rows = self.show(what)?;
        rows.retain(|row| has_fields(row, pattern));
        Ok(rows)
    }

    pub fn wait_for_row(&self, what: &str, pattern: Value) -> Result<Value> {
        wait_for(&format!("{pattern} in {what}"), || Ok(self.rows(what, &pattern)?.pop()))
            .with_context(|| self.ask(&format!("show {what}")).unwrap_or_default())
    }

    /// Waits until PEs 1, 2 and so on have found each other's MACs.
    pub fn wait_for_underlay(pes: &[&Self]) -> Result<()> {
        pes.iter().try_for_each(|pe| {
            let live = || pe.rows("next-hops", &serde_json::json!({"state": "up"}));
            wait_until("the next hops to answer", || Ok(live()?.len() + 1 >= pes.len()))
        })
    }

    /// Hold the withdrawal back meanwhile, or it may turn the ingress PE before a frame comes.
    pub fn wait_to_reroute(&self) -> Result<()> {
        wait_until("a frame to be rerouted", || Ok(self.total("circuits", "rerouted_packets")? > 0))
    }

    /// Frames in equal frames out plus drops.
    pub fn wait_for_balance(&self) -> Result<()> {
        wait_until("every frame to be accounted for", || {
            let workers = self.show("workers")?;
            let sum = |keys: &[&str]| -> u64 {
                let counts =
                    workers.iter().flat_map(|row| keys.iter().filter_map(|key| row.get(key)));
                counts.filter_map(Value::as_u64).sum()
            };
            Ok(sum(&["received", "created"]) == sum(&["sent", "consumed", "dropped"]))
        })
    }

    pub fn wait_for_no_row(&self, what: &str, pattern: Value) -> Result<()> {
        wait_until(&format!("{pattern} to leave {what}"), || {
            Ok(self.rows(what, &pattern)?.is_empty())
        })
    }
}

pub(crate) fn has_fields(row: &Value, pattern: &Value) -> bool {
    pattern.as_object().into_iter().flatten().all(|(key, value)| row.get(key) == Some(value))
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
