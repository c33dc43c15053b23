//! The PE under test: a bridge on `CE` (VLAN 100) and `OFFICE`, a VPWS on `CE` (VLAN 200), and one
//! on all of `LINE`. Its peer lies `WEST`, and the remote PE `EAST`.

use sidestep_dataplane::{tables::*, wire::Mac};

use super::frames::ip;

pub const WEST: PortId = PortId(0);
pub const EAST: PortId = PortId(1);
pub const CE: PortId = PortId(2);
pub const OFFICE: PortId = PortId(3);
pub const LINE: PortId = PortId(4);
pub const PORTS: [PortId; 5] = [WEST, EAST, CE, OFFICE, LINE];

pub const BRIDGE: ServiceId = ServiceId(0);
pub const VPWS: ServiceId = ServiceId(1);
pub const CE_100: CircuitId = CircuitId(0);
pub const OFFICE_CIRCUIT: CircuitId = CircuitId(1);
pub const CE_200: CircuitId = CircuitId(2);
pub const LINE_CIRCUIT: CircuitId = CircuitId(3);
pub const FAR_SEGMENT: DestinationId = DestinationId(4);

pub const CE_HOST: Mac = Mac([2, 0xce, 0, 0, 0, 1]);
pub const OFFICE_HOST: Mac = Mac([2, 0x0f, 0, 0, 0, 1]);
pub const FAR_HOST: Mac = Mac([2, 0xfa, 0, 0, 0, 1]);
pub const STRANGER: Mac = Mac([2, 0x55, 0, 0, 0, 1]);

pub const NODE: &str = "2001:db8:1::1";
pub const WEST_ADDRESS: &str = "2001:db8:f::1";
pub const BRIDGE_SID: &str = "2001:db8:1:e001::";
pub const BRIDGE_REROUTE_SID: &str = "2001:db8:1:e001:aaaa::";
pub const FLOOD_SID: &str = "2001:db8:1:f001::";
pub const VPWS_SID: &str = "2001:db8:1:e002::";
pub const VPWS_REROUTE_SID: &str = "2001:db8:1:e002:bbbb::";
pub const LINE_SID: &str = "2001:db8:1:e003::";

pub const PEER_BRIDGE_REROUTE_SID: &str = "2001:db8:2:e001:aaaa::";
pub const PEER_VPWS_REROUTE_SID: &str = "2001:db8:2:e002:bbbb::";
pub const PEER_FLOOD_SID: &str = "2001:db8:2:f001:aaaa::";

pub const REMOTE: &str = "2001:db8:3::1";
pub const REMOTE_BRIDGE_SID: &str = "2001:db8:3:e001::";
pub const REMOTE_FLOOD_SID: &str = "2001:db8:3:f001::";
pub const REMOTE_VPWS_SID: &str = "2001:db8:3:e002::";
pub const REMOTE_LINE_SID: &str = "2001:db8:3:e003::";

/// Its route starts with no next hop.
pub const BLOCK: &str = "2001:db8::/32";
pub const PEER_LOCATOR: &str = "2001:db8:2::/48";
pub const REMOTE_LOCATOR: &str = "2001:db8:3::/48";

pub const ACCESS_MTU: usize = 1500;
pub const CORE_MTU: usize = 1600;

pub fn port_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 1, port.0])
}

pub fn router_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 2, port.0])
}

pub fn route(writer: &mut Writer, prefix: &str, ports: &[PortId]) {
    writer.set_next_hops(prefix.parse().unwrap(), ports.iter().map(|&id| (id, router_mac(id))));
}

pub fn local(circuit: CircuitId) -> Option<MacEntry> {
    Some(MacEntry::Local { circuit, watched: false })
}

pub fn tables() -> Writer {
    let locator = Locator::new("2001:db8:1::/48".parse().unwrap()).unwrap();
    let prefixes = [BLOCK, PEER_LOCATOR, REMOTE_LOCATOR].map(|prefix| prefix.parse().unwrap());
    let mut writer = Writer::new(ip(NODE), locator, &prefixes[..1], &prefixes);
    for (id, address) in [(WEST, Some(ip(WEST_ADDRESS))), (EAST, None)] {
        writer.add_core_port(id, CorePort { mac: port_mac(id), address, mtu: CORE_MTU as u16 });
    }
    for id in [CE, OFFICE, LINE] {
        writer.add_access_port(id, port_mac(id), id == CE);
    }
    route(&mut writer, PEER_LOCATOR, &[WEST]);
    route(&mut writer, REMOTE_LOCATOR, &[EAST]);

    for (id, port, vlan, service, argument, backup) in [
        (CE_100, CE, Some(100), BRIDGE, 0xaaaa, Some(PEER_BRIDGE_REROUTE_SID)),
        (OFFICE_CIRCUIT, OFFICE, None, BRIDGE, 0, None),
        (CE_200, CE, Some(200), VPWS, 0xbbbb, Some(PEER_VPWS_REROUTE_SID)),
        (LINE_CIRCUIT, LINE, None, ServiceId(2), 0, None),
    ] {
        let attachment = Attachment {
            port,
            vlan,
            mtu: ACCESS_MTU as u16,
            service,
            kind: if service == BRIDGE { ServiceKind::Bridge } else { ServiceKind::Vpws },
            reroute_argument: argument,
            split_horizon_argument: argument,
            proxy_arp: service == BRIDGE,
            remote: DestinationId(id.0.into()),
        };
        writer.add_circuit(id, attachment);
        writer.set_circuit(id, Gate::Open, backup.map(ip));
    }
    writer.set_destination(DestinationId(0), &[PEER_FLOOD_SID, REMOTE_FLOOD_SID].map(ip));
    for (id, sid) in (1..).zip([REMOTE_FLOOD_SID, REMOTE_VPWS_SID, REMOTE_LINE_SID]) {
        writer.set_destination(DestinationId(id), &[ip(sid)]);
    }
    writer.set_destination(FAR_SEGMENT, &[ip(REMOTE_BRIDGE_SID)]);

    writer.add_function(0xe001, Function::Dt2uReroute(BRIDGE));
    writer.add_function(0xf001, Function::Dt2m(BRIDGE));
    writer.add_function(0xe002, Function::Dx2Reroute(CE_200));
    writer.add_function(0xe003, Function::Dx2Reroute(LINE_CIRCUIT));
    writer.set_mac(BRIDGE, CE_HOST, local(CE_100));
    writer.set_mac(BRIDGE, OFFICE_HOST, local(OFFICE_CIRCUIT));
    writer.set_mac(BRIDGE, FAR_HOST, Some(MacEntry::Remote(FAR_SEGMENT)));
    writer.publish();
    writer
}

/// One of any number of further hosts.
pub fn host(index: u32) -> Mac {
    let [a, b, c, d] = index.to_be_bytes();
    Mac([2, 0xbb, a, b, c, d])
}
