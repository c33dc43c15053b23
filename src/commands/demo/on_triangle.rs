//! A link cut on three PEs that share a switch, for the options that a pair's network lacks.

use std::env;

use anyhow::Result;
use sidestep_lab::{Capture, Plan, Stream, Triangle};

use super::{
    Arguments,
    recording::{PHASE, Recording, Run},
};

pub fn run(plan: Plan, arguments: &Arguments, say: &dyn Fn(&str) -> Result<()>) -> Result<Run> {
    let mut net = Triangle::start_on(&env::current_exe()?, plan, arguments.transport.into())?;
    let capture = |link| Ok((link, Capture::start(&net.site.namespace, link)?));
    let links = ["core1", "core2", "core3", "ce1", "ce2", "ce3"].map(capture);
    let links = links.into_iter().collect::<Result<Vec<_>>>()?;
    net.remote.ping(&net.customer, 1500)?;
    say("  the customer answers pings")?;

    let _replies = Stream::chatter(&net.customer, &net.remote)?;
    let mut recording = Recording::start(Stream::between(&net.remote, &net.customer)?, links)?;
    let paused = recording.frames_in_bgp_delay(arguments);
    net.pause_route_servers(|net| net.cut(1).and_then(|()| recording.stream.run_for(paused)))?;
    recording.stream.run_for(PHASE - paused)?;
    recording.mark_repair();
    net.restore(1)?;
    recording.stream.run_for(PHASE)?;
    recording.finish(&net.plan, arguments, Vec::new())
}
