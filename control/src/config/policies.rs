//! `[[policy]]`: the segment lists that services and colours are steered into (RFC 9256).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use serde::Deserialize;
use sidestep_dataplane::tables::{Endpoint, SegmentList};
use toml::Spanned;

use super::{
    Config, file,
    source::{Fault, require},
    underlay::prefix,
    values::{FromText, Text},
};

const MAX_POLICIES: usize = 1024;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    to: file::Prefix,
    color: Option<file::Color>,
    #[serde(default)]
    reroute: bool,
    segments: Spanned<Vec<Spanned<Text<Segment>>>>,
    fallback: Option<bool>,
}

/// A full SID has the length 128.
struct Segment(Ipv6Net);

impl FromText for Segment {
    const EXPECTED: &str = "a SID such as \"2001:db8:2:e000::\", or a uSID with its length such as \"2001:db8:2::/48\"";

    fn from_text(text: &str) -> Option<Self> {
        let prefix = Ipv6Addr::from_text(text).map(Ipv6Net::from).or(text.parse().ok())?;
        let address = prefix.addr();
        (!address.is_multicast() && !address.is_unicast_link_local()).then_some(Self(prefix))
    }
}

#[derive(Debug)]
pub(crate) struct Policy {
    /// The locator of the PE that it leads to.
    pub to: Ipv6Net,
    pub color: Option<u32>,
    /// It carries the frames that are rerouted to that PE.
    pub is_for_reroute: bool,
    pub list: SegmentList,
    /// While the list is invalid, frames take the next policy or the shortest path.
    pub has_fallback: bool,
}

pub(super) fn check(written: &[Table], config: &mut Config) -> Result<(), Fault> {
    for table in written {
        let (at, to) = (&table.to, prefix(&table.to)?);
        require!(
            config.policies.len() < MAX_POLICIES,
            at,
            "a node has at most {MAX_POLICIES} policies"
        );
        let sids = config.node.require_sids(at, "a [[policy]]")?;
        let is_used = table.color.is_some() || table.reroute;
        require!(
            is_used,
            at,
            "nothing would use this policy: give it a `color`, or `reroute = true`"
        );
        let mut segments = Vec::new();
        for segment in table.segments.as_ref() {
            segments.push(self::segment(segment, sids.block_length, config)?);
        }
        // The service SID leads to the PE as well as that PE's own SID does (RFC 9252 §5).
        let is_locator = to.prefix_len() >= sids.locator.length();
        segments.pop_if(|last| is_locator && to.contains(&*last));
        let at = &table.segments;
        require!(
            !segments.is_empty(),
            at,
            "list a segment before {to}: the shortest path needs no policy"
        );
        let list = SegmentList::new(&segments, sids.block_length).ok_or_else(|| {
            let most = SegmentList::MAX_ADDRESSES;
            Fault::at(at, format!("these segments need over {most} addresses: use fewer, or uSIDs"))
        })?;
        config.policies.push(Policy {
            to,
            color: table.color.as_ref().map(|color| color.as_ref().0),
            is_for_reroute: table.reroute,
            list,
            has_fallback: table.fallback.unwrap_or(true),
        });
    }
    Ok(())
}

fn segment(written: &Spanned<Text<Segment>>, block: u8, config: &Config) -> Result<Ipv6Net, Fault> {
    let segment = written.as_ref().0.0;
    require!(segment == segment.trunc(), written, "{segment} has bits set past its length");
    let has_csid = segment.addr().to_bits() << block != 0;
    require!(has_csid, written, "{segment} has no bit set after the block, which has {block}");
    // The PE could not tell by the routes whether such a segment is alive.
    let is_local = u32::from(segment.prefix_len()) == u32::from(block) + u16::BITS
        && segment.addr().to_bits() << block >> (u128::BITS - u16::BITS)
            >= Endpoint::FIRST_LOCAL_CSID.into();
    require!(!is_local, written, "{segment} names no node: write a uA after its node's locator");
    config
        .why_unreachable(segment.addr().into())
        .map_or(Ok(segment), |why| Err(Fault::at(written, why)))
}
