//! `sidestep top`

use std::{
    io::{self, IsTerminal},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_control::{
    api::{self, Subject},
    config::parse_time,
};

use super::options::Target;
use crate::output;

/// The most rows in one table, so that the output fits a screen even with thousands of circuits.
const MAX_ROWS: usize = 12;

#[derive(clap::Args)]
pub struct Arguments {
    /// The time between two updates
    #[arg(long, default_value = "1s", value_parser = parse_time)]
    interval: Duration,
    /// Stop after so many updates
    #[arg(short = 'n', long)]
    count: Option<usize>,
    #[command(flatten)]
    target: Target,
}

struct Table {
    title: &'static str,
    subject: Subject,
    /// The columns that are copied as they are. The first identifies the row.
    labels: &'static [&'static str],
    /// A counter, the name of its rate, and a factor for that.
    rates: &'static [(&'static str, &'static str, f64)],
    hides_idle_rows: bool,
}

const TABLES: [Table; 4] = [
    Table {
        title: "ports",
        subject: Subject::Ports,
        labels: &["name", "link"],
        rates: &[
            ("rx_packets", "rx_pps", 1.0),
            ("rx_bytes", "rx_mbps", 8e-6),
            ("tx_packets", "tx_pps", 1.0),
            ("tx_bytes", "tx_mbps", 8e-6),
            ("missed", "missed_pps", 1.0),
        ],
        hides_idle_rows: false,
    },
    Table {
        title: "workers",
        subject: Subject::Workers,
        labels: &["cpu"],
        rates: &[("received", "rx_pps", 1.0), ("busy_ns", "load_percent", 1e-7)],
        hides_idle_rows: false,
    },
    Table {
        title: "rerouting",
        subject: Subject::Circuits,
        labels: &["name", "evi", "state", "backup_sid"],
        rates: &[("rerouted_packets", "pps", 1.0)],
        hides_idle_rows: true,
    },
    Table {
        title: "drops",
        subject: Subject::Drops,
        labels: &["reason"],
        rates: &[("packets", "pps", 1.0)],
        hides_idle_rows: true,
    },
];

pub fn main(Arguments { interval, count, target }: Arguments) -> Result<()> {
    let mut before = sample(target.socket())?;
    for _ in 0..count.unwrap_or(usize::MAX) {
        thread::sleep(interval);
        let now = sample(target.socket())?;
        let seconds = (now.0 - before.0).as_secs_f64();
        let tables = TABLES.iter().zip(&before.1).zip(&now.1);
        let tables =
            tables.map(|((table, before), now)| (table.title, table.rows(before, now, seconds)));
        if target.json {
            output::line(Value::from_iter(tables))?;
        } else {
            let clear = if io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
            output::line(clear.to_owned() + &tables.map(draw).collect::<Vec<_>>().join("\n"))?;
        }
        before = now;
    }
    Ok(())
}

fn sample(socket: &Path) -> Result<(Instant, Vec<Vec<Value>>)> {
    let rows = TABLES.iter().map(|table| api::show(socket, table.subject));
    Ok((Instant::now(), rows.collect::<Result<_, _>>()?))
}

fn draw((title, rows): (&str, Vec<Value>)) -> String {
    let (shown, rest) = rows.split_at(rows.len().min(MAX_ROWS));
    let more = if rest.is_empty() { String::new() } else { format!("and {} more\n", rest.len()) };
    format!("{title}:\n{}\n{more}", output::aligned(shown))
}

impl Table {
    fn rows(&self, before: &[Value], now: &[Value], seconds: f64) -> Vec<Value> {
        let key = |row: &Value| self.labels.first().map(|label| output::field(row, label));
        let before: std::collections::HashMap<_, _> =
            before.iter().map(|row| (key(row), row)).collect();
        let row = |now: &Value| {
            let before = before.get(&key(now))?;
            let count =
                |row: &Value, counter| row.get(counter).and_then(Value::as_u64).unwrap_or(0);
            let rise = |counter| count(now, counter).saturating_sub(count(before, counter));
            let labels = self.labels.iter().map(|&label| (label, now.get(label).cloned().into()));
            let rates = self.rates.iter().map(|&(counter, name, factor)| {
                (name, json!((rise(counter) as f64 * factor / seconds * 10.0).round() / 10.0))
            });
            let is_idle = self.rates.iter().all(|rate| rise(rate.0) == 0);
            (!is_idle || !self.hides_idle_rows).then(|| labels.chain(rates).collect())
        };
        now.iter().filter_map(row).collect()
    }
}
