//! What fuzz/ cannot reach through a worker.

use std::time::{Duration, Instant};

use crate::{
    links::lacp::{Machine, Rate, Settings},
    wire::{Mac, lacp::Pdu},
};

/// Gives a port's LACP machine the same frame for some seconds.
pub fn lacp(frame: &[u8]) {
    let Some(pdu) = Pdu::parse(frame) else { return };
    let system_id = Mac([2, 0, 0, 0, 0, 1]);
    let settings =
        Settings { system_id, system_priority: 1, key: 1, port_number: 1, rate: Rate::Fast };
    let (mut machine, start) = (Machine::new(settings), Instant::now());
    for second in 0..6 {
        let now = start + Duration::from_secs(second);
        if let Some(ours) = machine.advance(true, second > 1, now) {
            assert!(Pdu::parse(&ours.frame(system_id)).is_some());
        }
        if let Pdu::Lacp { actor, partner } = pdu {
            machine.receive(actor, partner, now);
        }
    }
}
