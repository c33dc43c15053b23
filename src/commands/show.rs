//! `sidestep show`

use serde_json::Value;
use sidestep_control::api::{self, Subject};

use super::options::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    what: Subject,
    #[command(flatten)]
    target: Target,
}

pub fn main(arguments: Arguments) -> anyhow::Result<()> {
    let mut rows = api::show(arguments.target.socket(), arguments.what)?;
    if arguments.target.json {
        return output::json(&rows);
    }
    if arguments.what == Subject::Drops {
        rows.retain(|row| row.get("packets").is_some_and(|packets| packets != 0));
    }
    hide_unused_columns(&mut rows);
    output::table(&rows)
}

/// The columns that only SRv6 fills, each with the one that any transport does.
const TWINS: [(&str, &str); 5] = [
    ("backup_sid", "backup"),
    ("sids", "tunnels"),
    ("remote_sids", "remotes"),
    ("sid", "label"),
    ("reroute_sid", "reroute_label"),
];

/// Leaves out the columns of the transports and features that this PE does not use.
fn hide_unused_columns(rows: &mut [Value]) {
    let cells = |key: &str| Vec::from_iter(rows.iter().map(|row| output::field(row, key)));
    let is_empty = |key: &str| cells(key).iter().all(|cell| cell == "-" || cell.is_empty());
    let is_in = |sids, all| {
        cells(sids)
            .iter()
            .zip(cells(all))
            .all(|(sid, cell)| *sid == cell || sid == "-" || sid.is_empty())
    };
    let twins = TWINS.into_iter().filter_map(|(sids, all)| {
        match is_empty(all) || cells(sids) == cells(all) {
            true => Some(all),
            false => is_in(sids, all).then_some(sids),
        }
    });
    let optional = ["ethernet_tag", "labels", "to", "prefix", "vrf_sid", "vrf_label", "router_mac"]
        .into_iter()
        .filter(|key| is_empty(key));
    let is_all_srv6 = |key: &&str| cells(key).iter().all(|cell| cell == "srv6" || cell == "-");
    let hidden: Vec<_> = twins
        .chain(optional)
        .chain(["transport", "encapsulation"].into_iter().filter(is_all_srv6))
        .collect();
    rows.iter_mut()
        .filter_map(Value::as_object_mut)
        .for_each(|row| row.retain(|key, _| !hidden.contains(&key.as_str())));
}
