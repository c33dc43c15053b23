//! `sidestep demo`

mod fault;
mod on_pair;
mod on_triangle;
mod recording;
mod timeline;

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use fault::Fault;
use recording::Run;
use serde_json::json;
use sidestep_control::config::parse_time;
use sidestep_lab::{self as lab, Cost, Direction, Mode, Outcome, Plan, RouteServer, Transport};

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// What goes wrong
    #[arg(long, default_value = "link")]
    fault: Fault,
    /// The tunnels between the PEs. All but SRv6 run over IPv4
    #[arg(long, default_value = "srv6")]
    transport: Transport,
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
    /// Hold the route server still for this long after a link cut, up to 500ms, as slow BGP would
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_time)]
    bgp_delay: Duration,
    /// Keep a capture of every link in this folder
    #[arg(long, value_name = "DIR")]
    pcap: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Service {
    Bridge,
    Vpws,
    /// The two hosts are in different subnets of one VRF. It runs only if it is asked for
    Routed,
}

impl Service {
    /// Returns the service that the customer's circuit is in.
    fn in_the_lab(self) -> lab::Service {
        match self {
            Self::Bridge | Self::Routed => lab::Service::Bridge,
            Self::Vpws => lab::Service::Vpws,
        }
    }

    fn of(plan: &Plan, arguments: &Arguments) -> Self {
        match plan.service {
            lab::Service::Bridge => arguments.service.unwrap_or(Self::Bridge),
            lab::Service::Vpws => Self::Vpws,
        }
    }
}

const PICTURE: &str = "
               ┌─ pe1 ─┐
    customer ──┤       ├─ pe3 ── remote
               └─ pe2 ─┘
";

pub fn main(arguments: Arguments) -> Result<()> {
    if let Some(folder) = &arguments.pcap {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    lab::become_root()?;
    lab::stop_waiting_on_signals()?;
    let say = |text: &str| if arguments.json { Ok(()) } else { output::line(text) };
    anyhow::ensure!(arguments.bgp_delay.as_millis() <= 500, "--bgp-delay is at most 500ms");
    let is_link = arguments.fault == Fault::Link;
    anyhow::ensure!(
        is_link || on_pair::can_run(&arguments),
        "this fault needs the bundled route server, and a mode other than single-flow-active"
    );
    anyhow::ensure!(
        arguments.service != Some(Service::Routed) || on_pair::can_run(&arguments),
        "--service routed needs the bundled route server, and --mode all-active or single-active, or port-active with a fault other than link"
    );
    let plan_for = |service: Service| {
        Plan::new(service.in_the_lab(), arguments.mode).with(arguments.route_server)
    };
    let first = plan_for(arguments.service.unwrap_or(Service::Bridge));
    if let Some(objection) = objection(&first, arguments.transport) {
        anyhow::bail!(objection);
    }
    say(PICTURE)?;
    say(arguments.fault.story())?;
    if is_link && arguments.route_server != RouteServer::None && !arguments.bgp_delay.is_zero() {
        let delay = arguments.bgp_delay;
        say(&format!(
            "On one machine routes travel at once, so the route server is paused for {delay:?} at the cut."
        ))?;
    }

    // Fast reroute acts only on the loss of a link, so the other faults need no comparison.
    let compared = if is_link { vec![true, false] } else { vec![true] };
    let run = if on_pair::can_run(&arguments) { on_pair::run } else { on_triangle::run };
    let mut runs = Vec::new();
    for service in arguments.service.map_or(vec![Service::Bridge, Service::Vpws], |one| vec![one]) {
        for fast_reroute in arguments.reroute.map_or(compared.clone(), |one| vec![one]) {
            let plan = Plan { fast_reroute, ..plan_for(service) };
            if let Some(objection) = objection(&plan, arguments.transport) {
                say(&format!("\nThe VPWS is left out: {objection}."))?;
                break;
            }
            say(&format!("\n{}", title(&plan, &arguments, ", ")))?;
            let run = run(plan, &arguments, &say)?;
            say(&run.timeline.to_string())?;
            if !run.streams.is_empty() {
                say(&outages(&run))?;
            }
            runs.push(run);
        }
    }
    if arguments.json {
        return output::json(&json!({ "runs": runs }));
    }
    say("\nCounted at the customer:")?;
    output::table(&runs.iter().map(summary).collect::<Vec<_>>())
}

/// Why this cannot run, if it cannot.
fn objection(plan: &Plan, transport: Transport) -> Option<&'static str> {
    match (transport, plan.service) {
        (Transport::Vxlan, lab::Service::Vpws) => {
            Some("VXLAN carries only bridges, so a VPWS needs --transport srv6, mpls or mpls-udp")
        }
        _ => plan.objection(),
    }
}

/// Names a run, and its captures. The default transport goes without saying.
fn title(plan: &Plan, arguments: &Arguments, separator: &str) -> String {
    let transport = arguments.transport;
    let name = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    let reroute = if plan.fast_reroute { "reroute-on" } else { "reroute-off" };
    let transport = (transport != Transport::Srv6).then(|| transport.to_string());
    let rest = [name(json!(Service::of(plan, arguments))), name(json!(plan.mode)), reroute.into()];
    transport.into_iter().chain(rest).collect::<Vec<_>>().join(separator)
}

/// A table of what the fault and its repair cost each kind of traffic, in both directions.
fn outages(run: &Run) -> String {
    let costs = |kind| run.streams.iter().filter(move |stream| stream.kind == kind);
    let towards = run.streams.iter().filter(|stream| stream.direction == Direction::ToCustomer);
    let row = |to: &Outcome| {
        let from = costs(to.kind).find(|stream| stream.direction == Direction::FromCustomer);
        let both: Cost = costs(to.kind).map(Outcome::total).sum();
        json!({
            "longest_outage": to.kind.to_string(),
            "ms_to_customer": to.total().outage_ms,
            "ms_from_customer": from.map(|from| from.total().outage_ms),
            "doubled": both.doubled,
            "looped": both.looped,
        })
    };
    let table = output::aligned(&towards.map(row).collect::<Vec<_>>());
    table.lines().flat_map(|line| ["\n  ", line]).collect()
}

fn summary(run: &Run) -> serde_json::Value {
    let at_fault = if run.fault == Fault::Link { "ms_lost_at_cut" } else { "ms_lost_at_fault" };
    json!({
        "service": run.service,
        "fast_reroute": run.fast_reroute,
        "sent": run.whole.sent,
        "lost": run.whole.lost,
        at_fault: run.cut.lost_ms,
        "duplicated": run.whole.duplicated,
        "reordered": run.whole.reordered,
        "longest_gap_ms": (run.whole.longest_gap_ms * 10.0).round() / 10.0,
    })
}
