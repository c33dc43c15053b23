//! Passes fuzzed frames through the worker, on the ports in memory that the unit tests use.

#[path = "../dataplane/tests/rig/mod.rs"]
mod rig;

use std::{
    cell::{Cell, RefCell},
    net::Ipv4Addr,
    time::Duration,
};

pub use rig::*;
use sidestep_dataplane::tables::{Binding, Target};

thread_local!(static RIG: RefCell<Rig> = RefCell::new(with_bindings()));

// Only a packet that is far enough back in its burst is previewed.
thread_local!(static COPIES: Cell<usize> = const { Cell::new(1) });

/// For the addresses that the samples ask about.
fn with_bindings() -> Rig {
    let (mut rig, binding) = (Rig::new(), Some(Binding { mac: FAR_HOST, router: true }));
    for address in [[10, 0, 0, 2].into(), ip(WEST_ADDRESS).into()] {
        rig.change(|writer| writer.set_binding((BRIDGE, address), binding));
    }
    rig
}

#[allow(dead_code, reason = "only one target uses it")]
pub fn become_router() {
    RIG.set(Rig::router());
}

#[allow(dead_code, reason = "only one target uses it")]
pub fn add_pbb() {
    RIG.set(Rig::with_pbb());
}

/// Makes the PE a router with this transport. It trusts the remote PEs in both families, and its
/// tables count as too large for the cache, so that each packet is previewed too.
#[allow(dead_code, reason = "only some targets use it")]
pub fn add_labels(way: Way) {
    let mut rig = Rig::router();
    rig.change(|writer| {
        way.install(writer);
        writer.set_tunnel_sources(&[BLOCK.parse().unwrap()]);
        (0..3000).for_each(|index| writer.set_mac(BRIDGE, host(index), local(CE_100)));
    });
    RIG.set(rig);
    COPIES.set(9);
}

/// Gives the PE its VRFs, with enough prefixes for an index, and so for previews.
#[allow(dead_code, reason = "only one target uses it")]
pub fn add_vrfs() {
    let (mut rig, mut advertised) = (Rig::with_vrfs(), gateway());
    advertised.is_advertised = true;
    rig.change(|writer| {
        writer.add_gateway(BRIDGE, advertised);
        for first in (0..70_000).map(|block| Ipv4Addr::from_bits(11 << 24 | block << 8)) {
            set_prefix(writer, &format!("{first}/24"), Target::Paths(TO_REMOTE));
        }
    });
    RIG.set(rig);
    COPIES.set(9);
}

/// The input picks a valid frame and the links that are down, and the rest is XORed onto that frame
/// and sets its length. So zeros lead deep into the parsers.
pub fn vary(samples: &[(PortId, Frame)], input: &[u8]) -> Option<(PortId, Frame, u8)> {
    let (&[choice, flags], changes) = input.split_first_chunk()?;
    let (port, sample) = &samples[usize::from(choice) % samples.len()];
    let mut frame = resized(sample, changes.len());
    frame.iter_mut().zip(changes).for_each(|(byte, change)| *byte ^= change);
    if flags & 0x80 == 0 {
        let tag = if frame.get(12..14) == Some(&[0x81, 0]) { 4 } else { 0 };
        mend(frame.get_mut(12 + tag..)?);
        if frame.get(12..14) == Some(&[8, 0]) {
            frame = mend_ipv4(frame);
        }
    }
    Some((*port, frame, flags))
}

/// Sets the payload length and the ICMPv6 or UDP checksum, which chance would not find.
fn mend(typed: &mut [u8]) {
    let Some((header @ [0x86, 0xdd, ..], payload)) = typed.split_first_chunk_mut::<42>() else {
        return;
    };
    header[6..8].copy_from_slice(&(payload.len() as u16).to_be_bytes());
    let at = if header[8] == 17 { 6..8 } else { 2..4 };
    if [17, 58].contains(&header[8]) && payload.len() >= at.end {
        payload[at.clone()].fill(0);
        let pseudo = [&header[10..], &header[6..8], &[0, header[8]]].concat();
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&pseudo).add_slice(payload);
        payload[at].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    }
}

/// The same for IPv4, where UDP needs no checksum.
fn mend_ipv4(mut frame: Frame) -> Frame {
    let Some((header, payload)) = frame[14..].split_first_chunk_mut::<20>() else { return frame };
    header[2..4].copy_from_slice(&(20 + payload.len() as u16).to_be_bytes());
    if header[9] == 17 && payload.len() >= 8 {
        let length = payload.len() as u32;
        payload[4..8].copy_from_slice(&(length << 16).to_be_bytes());
    } else if header[9] == 1 && payload.len() >= 4 {
        payload[2..4].fill(0);
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(payload);
        payload[2..4].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    }
    with_ipv4_checksum(frame)
}

/// The frame must be sent, consumed or counted as a drop, and leave no buffer behind.
pub fn pass((port, frame, down): (PortId, Frame, u8)) {
    RIG.with_borrow_mut(|rig| {
        PORTS.into_iter().for_each(|port| rig.set_link(port, down >> port.0 & 1 == 0));
        rig.now += Duration::from_secs(1);
        (0..COPIES.get()).for_each(|_| rig.offer(port, &frame));
        rig.run();
        // A packet for a silent host is held for 3 s. So is its ICMP error, if its sender is silent too.
        for _ in 0..2 {
            rig.now += Duration::from_secs(3);
            rig.run();
        }
        rig.run();
        rig.reports();
        rig.punted();
        while rig.shared.mailbox.take_statement().is_some() {}
        assert_eq!(rig.pool.in_use(), 0);
    });
}
