//! The service of a triangle without a route server, in which every remote end is written down.

use super::{Mode, Plan, Service};
use crate::{Fabric, Transport};

/// Names the customer's segment, in the SIDs and in the ESI label.
const ARGUMENT: u32 = 0xaaaa;
/// What a static circuit adds to its `split_horizon_argument` to make its ESI label.
const ESI_LABEL_BASE: u32 = 0x20000;
/// Every PE has the same numbers. VXLAN uses the first for flooded frames too.
const SERVICE_LABEL: u32 = 24_001;
const FLOOD_LABEL: u32 = 24_002;
const REDIRECT_LABEL: u32 = 24_003;

/// What a frame is sent to at another PE.
#[derive(Clone, Copy)]
enum End {
    Service,
    Flood,
    /// Flooding to all circuits but the customer's.
    FloodFromSegment,
    Reroute,
}

fn remote(fabric: Fabric, pe: u8, end: End) -> String {
    let address = fabric.address(pe);
    match (fabric.transport(), end) {
        (Transport::Srv6, End::Service) => format!("2001:db8:{pe}:e001::"),
        (Transport::Srv6, End::Flood) => format!("2001:db8:{pe}:f001::"),
        (Transport::Srv6, End::FloodFromSegment) => format!("2001:db8:{pe}:f001:{ARGUMENT:x}::"),
        (Transport::Srv6, End::Reroute) => format!("2001:db8:{pe}:e001:{ARGUMENT:x}::"),
        (Transport::Vxlan, End::Reroute) => format!("{address} vni {REDIRECT_LABEL}"),
        (Transport::Vxlan, _) => format!("{address} vni {SERVICE_LABEL}"),
        (_, End::Service) => format!("{address} label {SERVICE_LABEL}"),
        (_, End::Flood) => format!("{address} label {FLOOD_LABEL}"),
        (_, End::FloodFromSegment) => {
            format!("{address} label {FLOOD_LABEL} esi-label {}", ESI_LABEL_BASE + ARGUMENT)
        }
        (_, End::Reroute) => format!("{address} label {REDIRECT_LABEL}"),
    }
}

/// The head of the service's table, with the numbers by which other PEs send to it.
fn head(fabric: Fabric, service: Service) -> String {
    let (table, flood) = match (service, fabric.transport()) {
        (Service::Vpws, _) => ("vpws", String::new()),
        (Service::Bridge, Transport::Srv6) => ("bridge", "flood_function = 0xf001\n".into()),
        (Service::Bridge, Transport::Vxlan) => ("bridge", String::new()),
        (Service::Bridge, _) => ("bridge", format!("flood_label = {FLOOD_LABEL}\n")),
    };
    let own = match fabric.transport() {
        Transport::Srv6 => "function = 0xe001".into(),
        Transport::Vxlan => format!("vni = {SERVICE_LABEL}"),
        _ => format!("label = {SERVICE_LABEL}"),
    };
    format!("[[{table}]]\n{}{flood}evi = 100\n{own}\n", fabric.transport_key(service))
}

/// pe1 is the DF, and pe3 sends to it alone.
pub(super) fn config(plan: &Plan, fabric: Fabric, pe: u8) -> String {
    let fabric = fabric.of(plan.service);
    let (peer, far) = (3 - pe, if pe == 3 { 1 } else { 3 });
    let to = |pe, end| remote(fabric, pe, end);
    let mut config = head(fabric, plan.service);
    config += &match plan.service {
        Service::Bridge => {
            let floods = match pe {
                3 => [to(1, End::Flood), to(2, End::Flood)],
                _ => [to(peer, End::FloodFromSegment), to(3, End::Flood)],
            };
            format!(
                r#"flood_sids = {floods:?}
                remote_macs = [{{ mac = "02:ce:00:00:00:0{far}", sid = "{}" }}]
                [[bridge.circuit]]"#,
                to(far, End::Service)
            )
        }
        Service::Vpws => format!("remote_sid = \"{}\"\n[vpws.circuit]", to(far, End::Service)),
    };
    config += "\nport = \"ce\"\n";
    if pe != 3 && plan.service == Service::Bridge {
        config += "macs = [\"02:ce:00:00:00:01\"]\n";
        // VXLAN has local bias instead.
        if fabric.transport() != Transport::Vxlan {
            config += &format!("split_horizon_argument = {ARGUMENT:#x}\n");
        }
    }
    if pe != 3 && plan.fast_reroute {
        config += &match fabric.transport() {
            Transport::Srv6 => format!("reroute_argument = {ARGUMENT:#x}\n"),
            _ => format!("redirect_label = {REDIRECT_LABEL}\n"),
        };
        config += &format!("backup_sid = \"{}\"\n", to(peer, End::Reroute));
    }
    config += match (pe, plan.mode, plan.service) {
        (2, Mode::SingleActive, _) => "blocked = true\n",
        (2, Mode::AllActive, Service::Bridge) => "flood_blocked = true\n",
        _ => "",
    };
    config
}
