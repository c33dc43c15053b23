//! Tests that run inside QEMU, on Debian's kernel: scripts/test-qemu starts them, one at a time.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

mod bond;
mod kernel_pe;
mod machine;
mod mpls;
mod usid;
mod vfio;
mod vrf;

use anyhow::Result;
use sidestep_lab::{Host, Stream, Traffic};

/// As fast as an emulated machine can follow.
fn stream(from: &Host, to: &Host) -> Result<Stream> {
    Stream::start(Traffic { rate: 100, flows: 16, ..Traffic::new(from.mac, to.mac) }, from, to)
}
