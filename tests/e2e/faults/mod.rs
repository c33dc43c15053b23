//! Each way in which a network breaks, under numbered traffic.

mod floods;
mod links;
mod memif;
mod moves;
mod pes;
mod ports;
mod route_server;
mod threads;

use anyhow::Result;
use sidestep_lab::{Mode, Plan, RouteServer, Service, Stream, Triangle};

/// All the traffic goes by pe1.
fn single_active() -> Plan {
    Plan::new(Service::Bridge, Mode::SingleActive).with(RouteServer::Sidestep)
}

/// Known unicast towards the customer, already flowing.
fn stream(net: &Triangle) -> Result<Stream> {
    let stream = Stream::between(&net.remote, &net.customer)?;
    stream.run_for(500).map(|()| stream)
}

#[track_caller]
fn assert_lost_at_most(frames: u32, mut stream: Stream) {
    let tally = stream.finish().unwrap();
    println!("{tally:?}");
    assert!(tally.lost <= frames && tally.duplicated == 0, "{tally:?}");
}
