//! `[[sid]]`: our End and End.X SIDs, and their uSID forms.

use serde::Deserialize;
use sidestep_dataplane::tables::Endpoint;
use toml::Spanned;

use super::{
    Config, NextHopId, file,
    source::{Fault, refuse_keys, require, span},
    underlay::next_hop,
    values::{Text, keywords},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    behavior: Spanned<Text<Behavior>>,
    function: Option<file::SidBits>,
    #[serde(default)]
    psp: bool,
    via: Option<file::Address>,
    port: Option<Spanned<String>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Behavior {
    End,
    EndX,
    Un,
    Ua,
}

keywords!(Behavior {
    "End" => Behavior::End,
    "End.X" => Behavior::EndX,
    "uN" => Behavior::Un,
    "uA" => Behavior::Ua,
});

#[derive(Debug)]
pub(crate) struct EndSid {
    pub endpoint: Endpoint,
    /// The neighbour of an End.X or a uA.
    pub adjacency: Option<NextHopId>,
}

impl EndSid {
    pub fn behavior_name(&self) -> String {
        let name = match (self.endpoint.is_usid, self.adjacency) {
            (false, None) => "End",
            (false, Some(_)) => "End.X",
            (true, None) => "uN",
            (true, Some(_)) => "uA",
        };
        format!("{name}{}", if self.endpoint.has_psp { " with PSP" } else { "" })
    }
}

pub(super) fn check(written: &[Table], config: &mut Config) -> Result<(), Fault> {
    let node = &config.node;
    let own_function = node.own_function();
    let mut functions = std::collections::HashSet::new();
    for table in written {
        let (at, behavior) = (&table.behavior, table.behavior.as_ref().0);
        let sids = node.require_sids(at, "a [[sid]]")?;
        require!(config.is_router, at, "this SID forwards, which `transit = false` forbids");
        let mut endpoint = Endpoint::default();
        endpoint.is_usid = matches!(behavior, Behavior::Un | Behavior::Ua);
        endpoint.has_psp = table.psp;
        if behavior == Behavior::Un {
            refuse_keys(
                [("function", span(&table.function))],
                "is not for uN, which is the locator",
            )?;
            let has_id = sids.block_length < sids.locator.length();
            require!(
                has_id,
                at,
                "uN needs a node ID: make `block_length` shorter than the locator"
            );
            let is_free = node.addresses.ipv6 != Some(sids.locator.sid(0, 0));
            require!(is_free, at, "uN is the node's `address`: end that in ::1");
        } else {
            let missing = || Fault::at(at, "this SID needs a `function`, such as 0xe000");
            let function = table.function.as_ref().ok_or_else(missing)?;
            endpoint.function = function.as_ref().0;
            let is_free = own_function != Some(endpoint.function);
            require!(is_free, function, "the node's address has this function: choose another");
        }
        require!(functions.insert(endpoint.function), at, "another [[sid]] has this function");
        let adjacency = if matches!(behavior, Behavior::EndX | Behavior::Ua) {
            let missing = || Fault::at(at, "this SID needs `via`, the neighbour that it leads to");
            Some(next_hop(table.via.as_ref().ok_or_else(missing)?, &table.port, &config.ports)?)
        } else {
            let keys = [("via", span(&table.via)), ("port", span(&table.port))];
            refuse_keys(keys, "is for End.X and uA: remove it")?;
            None
        };
        config.sids.push(EndSid { endpoint, adjacency });
    }
    Ok(())
}
