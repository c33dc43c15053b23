//! The stream to the customer that the timeline follows, and what became of it.

use anyhow::Result;
use serde::Serialize;
use sidestep_lab::{Capture, Mode, Outcome, Plan, RouteServer, Stream, Tally, Transport};

use super::{Arguments, Fault, Service, timeline::Timeline, title};

/// How many frames are sent before a link cut, during it, and after it.
pub const PHASE: u32 = 3000;

#[derive(Serialize)]
pub struct Run {
    pub fault: Fault,
    transport: Transport,
    route_server: RouteServer,
    pub service: Service,
    mode: Mode,
    pub fast_reroute: bool,
    frames_per_second: u32,
    /// The counts up to the moment of the repair.
    pub cut: Tally,
    #[serde(flatten)]
    pub whole: Tally,
    pub timeline: Timeline,
    /// The service's further streams, of each kind and both ways. Only a pair's network has them.
    pub streams: Vec<Outcome>,
}

pub struct Recording {
    pub stream: Stream,
    links: Vec<(&'static str, Capture)>,
    fault_at: u32,
    repair_at: u32,
}

impl Recording {
    /// Returns when it is time for the fault.
    pub fn start(stream: Stream, links: Vec<(&'static str, Capture)>) -> Result<Self> {
        stream.run_for(PHASE)?;
        let fault_at = stream.sent();
        Ok(Self { stream, links, fault_at, repair_at: fault_at })
    }

    /// How many frames are sent while the route servers are held still.
    pub fn frames_in_bgp_delay(&self, arguments: &Arguments) -> u32 {
        (arguments.bgp_delay * self.stream.traffic.rate).as_secs() as u32
    }

    pub fn mark_repair(&mut self) {
        self.repair_at = self.stream.sent();
    }

    pub fn finish(self, plan: &Plan, arguments: &Arguments, streams: Vec<Outcome>) -> Result<Run> {
        let Self { mut stream, mut links, fault_at, repair_at } = self;
        let whole = stream.finish()?;
        let cut = stream.traffic.tally(repair_at, stream.capture.incoming()?);
        if let Some(folder) = &arguments.pcap {
            let title = title(plan, arguments, "-");
            for (link, capture) in &mut links {
                capture.save(&folder.join(format!("{title}-{link}.pcap")))?;
            }
        }
        let marks = [fault_at, repair_at, whole.sent];
        Ok(Run {
            fault: arguments.fault,
            transport: arguments.transport,
            route_server: plan.route_server,
            service: Service::of(plan, arguments),
            mode: plan.mode,
            fast_reroute: plan.fast_reroute,
            frames_per_second: stream.traffic.rate,
            cut,
            whole,
            timeline: Timeline::new(&mut stream, &mut links, marks, arguments.fault.labels())?,
            streams,
        })
    }
}
