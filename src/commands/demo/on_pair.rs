//! A fault in the network of a deployed pair: a route server at each PE, and a core between them.

use std::env;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{
    self as lab, Direction, Kind, Mode, Pair, PairPlan, Plan, RouteServer, Stream, Streams, Subnet,
};

use super::{
    Arguments, Fault, Service,
    recording::{PHASE, Recording, Run},
};

pub fn can_run(arguments: &Arguments) -> bool {
    arguments.route_server == RouteServer::Sidestep
        && match arguments.mode {
            Mode::AllActive | Mode::SingleActive => true,
            // This network's LAG would refuse rerouted frames on its standby link for as long as
            // the route servers are held, and so there would be no reroute to show.
            Mode::PortActive => arguments.fault != Fault::Link,
            Mode::SingleFlowActive => false,
        }
}

pub fn run(plan: Plan, arguments: &Arguments, say: &dyn Fn(&str) -> Result<()>) -> Result<Run> {
    let service = Service::of(&plan, arguments);
    // A reroute is brief. With short timers it still shows on a timeline that ends with the hand-back.
    let edit: fn(u8, String) -> String = match (service, arguments.fault) {
        (Service::Routed, Fault::Link) => {
            |pe, config| with_short_timers(Subnet::add_to_config(pe, config))
        }
        (Service::Routed, _) => Subnet::add_to_config,
        (_, Fault::Link) => |pe, config| with_short_timers(with_pings(pe, config)),
        _ => with_pings,
    };
    let pair_plan = PairPlan { fast_reroute: plan.fast_reroute, edit, ..PairPlan::new(plan.mode) };
    let mut net = Pair::start_on(&env::current_exe()?, pair_plan, arguments.transport.into())?;
    let links = net.capture_links()?;

    let kind = if service == Service::Vpws { Kind::Vpws } else { Kind::KnownUnicast };
    let (stream, mut streams) = if service == Service::Routed {
        (start_routed_stream(&net)?, None)
    } else {
        net.remote.ping(&net.customer, 1500)?;
        let (streams, traffic) = (Streams::start(&net)?, kind.traffic(&net, Direction::ToCustomer));
        (Stream::start(traffic, &net.remote, &net.customer)?, Some(streams))
    };
    say("  the customer answers pings")?;
    let mut recording = Recording::start(stream, links)?;
    let fault = arguments.fault.in_the_lab();
    if arguments.fault == Fault::Link {
        cut_while_bgp_is_slow(&mut net, &recording, arguments)?;
    } else {
        net.inject(fault)?;
        recording.stream.run_for(2 * PHASE)?;
    }
    recording.mark_repair();
    streams.iter_mut().for_each(Streams::start_recovery);
    net.repair(fault)?;
    if arguments.fault != Fault::Link {
        net.converge()?;
    }
    recording.stream.run_for(PHASE)?;

    let mut outcomes =
        streams.map(Streams::finish).transpose()?.map_or(Vec::new(), |it| it.outcomes);
    outcomes.retain(|outcome| (outcome.kind == Kind::Vpws) == (kind == Kind::Vpws));
    recording.finish(&plan, arguments, outcomes)
}

/// The hosts' kernels send no VLAN tags, so their pings need a bridge of their own. It takes the
/// transport of the first service, which is the other bridge.
fn with_pings(_: u8, config: String) -> String {
    let transport = config.lines().find(|line| line.trim().starts_with("transport")).unwrap_or("");
    format!(
        "{config}[[bridge]]\n{transport}\nevi = 2\ncircuit = [{{ port = 'ce', vlan = 'untagged' }}]\n"
    )
}

fn with_short_timers(config: String) -> String {
    config.replace("[evpn]", "[evpn]\ndf_wait = '300ms'\nhandover_time = '300ms'")
}

fn start_routed_stream(net: &Pair) -> Result<Stream> {
    Subnet::CUSTOMER.join(&net.customer)?;
    Subnet::REMOTE.join(&net.remote)?;
    let [customer, _] = Subnet::CUSTOMER.addresses_of(&net.customer);
    let [remote, _] = Subnet::REMOTE.addresses_of(&net.remote);
    net.remote.wait_to_reach_address(customer)?;
    net.pe(3)?.wait_for_row("ip-routes", json!({"prefix": format!("{customer}/32")}))?;
    Stream::routed(&net.remote, &net.customer, [remote, customer], 5000)
}

fn cut_while_bgp_is_slow(
    net: &mut Pair,
    recording: &Recording,
    arguments: &Arguments,
) -> Result<()> {
    let pauses: Vec<_> = net.route_servers().into_iter().map(lab::Fault::StandsStill).collect();
    let paused = recording.frames_in_bgp_delay(arguments);
    pauses.iter().try_for_each(|&pause| net.inject(pause))?;
    net.inject(Fault::Link.in_the_lab())?;
    recording.stream.run_for(paused)?;
    pauses.iter().try_for_each(|&pause| net.repair(pause))?;
    recording.stream.run_for(PHASE - paused)
}
