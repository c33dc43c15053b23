//! `sidestep demo`

mod timeline;

use std::{env, fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;
use sidestep_control::config::parse_time;
use sidestep_lab::{
    self as lab, Capture, Mode, Plan, RouteServer, Service, Stream, Tally, Triangle,
};
use timeline::Timeline;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// How the PEs learn of each other
    #[arg(long, default_value = "sidestep")]
    route_server: RouteServer,
    /// Run only this service
    #[arg(long)]
    service: Option<Service>,
    /// How the customer is multihomed
    #[arg(long, default_value = "all-active")]
    mode: Mode,
    /// Run only with fast reroute, or only without
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    reroute: Option<bool>,
    /// Hold the route server still for this long after the cut, up to 500ms, as slow BGP would
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_time)]
    bgp_delay: Duration,
    /// Keep a capture of every link in this folder
    #[arg(long, value_name = "DIR")]
    pcap: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Run {
    route_server: RouteServer,
    service: Service,
    mode: Mode,
    fast_reroute: bool,
    frames_per_second: u32,
    /// The counts up to the moment when the link is restored.
    cut: Tally,
    #[serde(flatten)]
    whole: Tally,
    timeline: Timeline,
}

const PICTURE: &str = "
               ┌─ pe1 ─┐
    customer ──┤       ├─ pe3 ── remote
               └─ pe2 ─┘

The remote host streams numbered frames to the customer, whose link to pe1 is cut and restored.";

pub fn main(arguments: Arguments) -> Result<()> {
    if let Some(folder) = &arguments.pcap {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    lab::become_root()?;
    lab::stop_waiting_on_signals()?;
    let say = |text: &str| if arguments.json { Ok(()) } else { output::line(text) };
    anyhow::ensure!(arguments.bgp_delay.as_millis() <= 500, "--bgp-delay is at most 500ms");
    say(PICTURE)?;
    if arguments.route_server != RouteServer::None && !arguments.bgp_delay.is_zero() {
        let delay = arguments.bgp_delay;
        say(&format!(
            "On one machine routes travel at once, so the route server is paused for {delay:?} at the cut."
        ))?;
    }

    let mut runs = Vec::new();
    for service in arguments.service.map_or(vec![Service::Bridge, Service::Vpws], |one| vec![one]) {
        for fast_reroute in arguments.reroute.map_or(vec![true, false], |one| vec![one]) {
            let plan = Plan::new(service, arguments.mode).with(arguments.route_server);
            let plan = Plan { fast_reroute, ..plan };
            if let Some(objection) = plan.objection() {
                anyhow::ensure!(arguments.service.is_none() && !runs.is_empty(), objection);
                say(&format!("\nThe VPWS is left out: {objection}."))?;
                break;
            }
            say(&format!("\n{}", title(&plan, ", ")))?;
            let run = run(plan, &arguments, say)?;
            say(&run.timeline.to_string())?;
            runs.push(run);
        }
    }
    if arguments.json {
        return output::json(&json!({ "runs": runs }));
    }
    say("\nCounted at the customer:")?;
    output::table(&runs.iter().map(summary).collect::<Vec<_>>())
}

fn title(plan: &Plan, separator: &str) -> String {
    let name = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    let reroute = if plan.fast_reroute { "reroute-on" } else { "reroute-off" };
    [name(json!(plan.service)), name(json!(plan.mode)), reroute.into()].join(separator)
}

fn summary(run: &Run) -> serde_json::Value {
    json!({
        "service": run.service,
        "fast_reroute": run.fast_reroute,
        "sent": run.whole.sent,
        "lost": run.whole.lost,
        "ms_lost_at_cut": run.cut.lost_ms,
        "duplicated": run.whole.duplicated,
        "reordered": run.whole.reordered,
        "longest_gap_ms": (run.whole.longest_gap_ms * 10.0).round() / 10.0,
    })
}

fn run(plan: Plan, arguments: &Arguments, say: impl Fn(&str) -> Result<()>) -> Result<Run> {
    /// How many frames are sent before the cut, during it, and after it.
    const PHASE: u32 = 3000;

    let mut net = Triangle::start(&env::current_exe()?, plan)?;
    let capture = |link| Ok((link, Capture::start(&net.site.namespace, link)?));
    let links = ["core1", "core2", "core3", "ce1", "ce2", "ce3"].map(capture);
    let mut links = links.into_iter().collect::<Result<Vec<_>>>()?;
    net.remote.ping(&net.customer, 1500)?;
    say("  the customer answers pings")?;

    let _replies = Stream::chatter(&net.customer, &net.remote)?;
    let mut stream = Stream::between(&net.remote, &net.customer)?;
    stream.run_for(PHASE)?;
    let cut_at = stream.sent();
    let paused = (arguments.bgp_delay * stream.traffic.rate).as_secs() as u32;
    net.pause_route_servers(|net| net.cut(1).and_then(|()| stream.run_for(paused)))?;
    stream.run_for(PHASE - paused)?;
    let restored_at = stream.sent();
    net.restore(1)?;
    stream.run_for(PHASE)?;
    let whole = stream.finish()?;
    let cut = stream.traffic.tally(restored_at, stream.capture.incoming()?);

    if let Some(folder) = &arguments.pcap {
        for (link, capture) in &mut links {
            capture.save(&folder.join(format!("{}-{link}.pcap", title(&net.plan, "-"))))?;
        }
    }
    Ok(Run {
        route_server: net.plan.route_server,
        service: net.plan.service,
        mode: net.plan.mode,
        fast_reroute: net.plan.fast_reroute,
        frames_per_second: stream.traffic.rate,
        cut,
        whole,
        timeline: Timeline::new(&mut stream, &mut links, [cut_at, restored_at, whole.sent])?,
    })
}
