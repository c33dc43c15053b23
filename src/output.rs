//! Standard output. Unlike `println!`, nothing here panics when a pipe closes.

use std::{
    fmt::Display,
    io::{self, BufWriter, Write},
};

use serde::Serialize;
use serde_json::Value;

/// A column is padded to at most this width, so that one long list does not widen every row.
const WIDEST: usize = 200;

/// Returns whether the pipe was closed, as by `| head`. That is no failure.
pub fn reader_has_left(error: &anyhow::Error) -> bool {
    error.is::<Unread>()
}

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct Unread;

pub fn line(text: impl Display) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    written(writeln!(out, "{text}").and_then(|()| out.flush()))
}

pub fn written(outcome: io::Result<()>) -> anyhow::Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Unread.into()),
        outcome => Ok(outcome?),
    }
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

pub fn table(rows: &[Value]) -> anyhow::Result<()> {
    line(aligned(rows))
}

/// Returns a table with one column for each key of the rows. Numbers are aligned to the right.
pub fn aligned(rows: &[Value]) -> String {
    let Some(first) = rows.first().and_then(Value::as_object) else { return "none".into() };
    let mut lines = vec![String::new(); rows.len() + 1];
    for key in first.keys() {
        let values = || rows.iter().map(|row| row.get(key).unwrap_or(&Value::Null));
        let heading = key.replace('_', " ").to_uppercase();
        let cells: Vec<String> = [heading].into_iter().chain(values().map(cell)).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0).min(WIDEST);
        let is_numeric = values().any(Value::is_number);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line +=
                &if is_numeric { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") };
        }
    }
    lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
}

/// Says that a stream has started. It goes to standard error, where a script can wait for it.
pub fn say_listening() {
    let _ = writeln!(io::stderr(), "listening; Ctrl-C stops");
}

pub fn field(row: &Value, key: &str) -> String {
    cell(row.get(key).unwrap_or(&Value::Null))
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn columns_line_up_with_numbers_to_the_right() {
        let rows = [
            json!({"name": "zürich", "rx_packets": 7, "sids": ["a", "b"], "up": true}),
            json!({"name": "ce", "rx_packets": 12345, "sids": [], "up": null}),
        ];
        let expected = [
            "NAME    RX PACKETS  SIDS  UP",
            "zürich           7  a, b  yes",
            "ce           12345  -     -",
        ];
        assert_eq!(super::aligned(&rows), expected.join("\n"));
    }

    #[test]
    fn a_huge_cell_is_printed_whole_and_pads_no_other() {
        let rows = [json!({"a": "x".repeat(70_000), "b": "y"}), json!({"a": "x", "b": "y"})];
        assert_eq!(Vec::from_iter(super::aligned(&rows).lines().map(str::len)), [203, 70_003, 203]);
    }
}
