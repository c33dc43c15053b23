//! Checked views of headers. Nothing here trusts a length that it has not compared.

pub mod arp;
pub mod bfd;
pub(crate) mod checksum;
pub(crate) mod class;
pub mod ethernet;
pub(crate) mod flow;
pub(crate) mod icmpv4;
pub(crate) mod icmpv6;
pub(crate) mod ip;
pub(crate) mod ipv4;
pub(crate) mod ipv6;
pub(crate) mod labelled;
pub mod lacp;
mod mac;
pub(crate) mod mpls;
pub mod nd;
pub(crate) mod pattern;
pub mod pbb;
pub mod punt;
pub(crate) mod resolution;
pub mod ring;
pub(crate) mod routed;
pub(crate) mod srh;
pub mod statement;
pub(crate) mod template;
pub(crate) mod udp;
pub(crate) mod vxlan;

pub use mac::Mac;
