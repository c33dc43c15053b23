//! Checks `[node]`.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::{Path, PathBuf},
};

use ipnet::{IpNet, Ipv6Net};
use sidestep_dataplane::tables::Locator;

use super::{
    DEFAULT_SOCKET, file,
    source::{Fault, refuse_keys, require, socket_path, span},
    underlay::{name, prefix},
};
use crate::encap::OwnSids;

#[derive(Debug)]
pub(crate) struct Node {
    pub name: String,
    pub addresses: Addresses,
    /// `None` without a locator.
    pub sids: Option<OwnSids>,
    pub sid_sources: Vec<Ipv6Net>,
    pub source_entropy_bits: u8,
    /// The transport label that leads here.
    pub label: Option<u32>,
    pub tunnel_sources: Vec<IpNet>,
    pub socket: PathBuf,
}

/// A node's own addresses, of which it has at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
}

impl Addresses {
    /// Returns the address that names the node. That stays the same when an SRv6 PE gains IPv4.
    pub fn primary(self) -> IpAddr {
        self.ipv6.map_or(self.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).into(), IpAddr::V6)
    }

    /// Returns the address for VXLAN and MPLS, whose peers mostly run IPv4.
    pub fn for_labels(self) -> IpAddr {
        self.ipv4.map_or(self.primary(), IpAddr::V4)
    }

    /// Returns the one in the family of another address.
    pub fn like(self, other: IpAddr) -> Option<IpAddr> {
        if other.is_ipv4() { self.ipv4.map(IpAddr::V4) } else { self.ipv6.map(IpAddr::V6) }
    }

    pub fn contains(self, address: IpAddr) -> bool {
        self.like(address) == Some(address)
    }
}

impl Node {
    /// Returns the function bits of the node's address, if that is in its locator.
    pub fn own_function(&self) -> Option<u16> {
        self.sids?.function_of(self.addresses.ipv6?)
    }

    /// `what` names the table or key, at `at`, that needs SRv6.
    pub(super) fn require_sids<T>(
        &self,
        at: &toml::Spanned<T>,
        what: &str,
    ) -> Result<OwnSids, Fault> {
        self.sids.ok_or_else(|| Fault::at(at, format!("{what} needs a `locator` in [node]")))
    }
}

pub(super) fn check(node: &file::Node, folder: &Path) -> Result<Node, Fault> {
    let sids = node.locator.as_ref().map(|locator| sids(node, locator)).transpose()?;
    let addresses = addresses(node)?;
    let sid_sources = match sids.zip(node.locator.as_ref()) {
        Some((sids, at)) => {
            require!(addresses.ipv6.is_some(), at, "SRv6 needs an IPv6 `address`: add one");
            sid_sources(node, sids, at)?
        }
        None => {
            let keys = [
                ("block_length", span(&node.block_length)),
                ("sid_sources", span(&node.sid_sources)),
            ];
            refuse_keys(keys, "needs a `locator`; for VXLAN and MPLS see `tunnel_sources`")?;
            Vec::new()
        }
    };
    Ok(Node {
        name: name(&node.name)?,
        addresses,
        sids,
        sid_sources,
        source_entropy_bits: node.source_entropy_bits.as_ref().map_or(0, |bits| bits.0),
        label: node.label.as_ref().map(|label| label.as_ref().0),
        tunnel_sources: node
            .tunnel_sources
            .iter()
            .flatten()
            .map(prefix)
            .collect::<Result<_, _>>()?,
        socket: match &node.socket {
            Some(path) => socket_path(folder, path.as_ref(), path.span())?,
            None => DEFAULT_SOCKET.into(),
        },
    })
}

fn addresses(node: &file::Node) -> Result<Addresses, Fault> {
    let (at, mut addresses) = (&node.address, Addresses { ipv4: None, ipv6: None });
    require!(!at.as_ref().0.is_empty(), at, "the node needs an address");
    for address in at.as_ref().0.iter().map(|address| address.0) {
        let (is_of_link, is_first) = match address {
            IpAddr::V4(ip) => {
                (ip.is_link_local() || ip.is_broadcast(), addresses.ipv4.replace(ip).is_none())
            }
            IpAddr::V6(ip) => (ip.is_unicast_link_local(), addresses.ipv6.replace(ip).is_none()),
        };
        require!(
            !address.is_loopback() && !is_of_link,
            at,
            "other PEs cannot reach {address}: use an address that the core routes"
        );
        require!(is_first, at, "a node has at most one IPv4 and one IPv6 address");
    }
    Ok(addresses)
}

fn sids(node: &file::Node, written: &file::Prefix) -> Result<OwnSids, Fault> {
    let prefix = prefix(written)?;
    let locator = Locator::new(prefix).ok_or_else(|| {
        Fault::at(written, "a locator's length is a multiple of 8 from 16 to 96, most often 48")
    })?;
    let mut block_length = locator.length().saturating_sub(16).max(16);
    if let Some(length) = &node.block_length {
        block_length = length.as_ref().0;
        require!(block_length <= locator.length(), length, "the block is longer than the locator");
    }
    require!(!prefix.addr().is_multicast(), written, "a locator is a unicast prefix");
    Ok(OwnSids { locator, block_length })
}

fn sid_sources(
    node: &file::Node,
    sids: OwnSids,
    locator: &file::Prefix,
) -> Result<Vec<Ipv6Net>, Fault> {
    match &node.sid_sources {
        Some(sources) => {
            require!(!sources.as_ref().is_empty(), sources, "no PE could send here: list a prefix");
            sources.as_ref().iter().map(prefix).collect()
        }
        None if sids.block_length == sids.locator.length() => {
            let at = span(&node.block_length).unwrap_or(locator.span());
            Err(Fault::within(at, "the block holds no other PE: write `sid_sources`"))
        }
        None => {
            let block = Ipv6Net::new(sids.locator.sid(0, 0), sids.block_length);
            Ok(block.iter().map(Ipv6Net::trunc).collect())
        }
    }
}
