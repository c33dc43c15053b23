//! Checks a port's `lacp` and `up_delay`.

use serde::{Deserialize, Deserializer, de};
use sidestep_dataplane::{
    address::widen,
    links::{
        Policy,
        lacp::{Rate, Settings},
    },
    wire::Mac,
};

use super::{
    Config, Mode, Port, Role, file,
    source::{Fault, require},
    time::time,
    values::{Number, Text},
};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    system_id: Option<Text<Mac>>,
    system_priority: Option<Number<u16, 0, 0xffff>>,
    key: Option<Number<u16, 1, 0xffff>>,
    port_number: Option<Number<u16, 1, 0xffff>>,
    rate: Option<Text<Rate>>,
    #[serde(default)]
    fallback: bool,
}

/// The `lacp` key, which is `true`, `false` or a table. `None` means that LACP is off.
pub(super) struct FlagOrTable(Option<Keys>);

impl<'de> Deserialize<'de> for FlagOrTable {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Option<Keys>;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("true, false or a table such as { rate = \"slow\" }")
            }

            fn visit_bool<E: de::Error>(self, is_on: bool) -> Result<Self::Value, E> {
                Ok(is_on.then(Keys::default))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                Keys::deserialize(de::value::MapAccessDeserializer::new(map)).map(Some)
            }
        }
        deserializer.deserialize_any(Visitor).map(Self)
    }
}

/// Must run after the segments are checked, since the default system ID depends on them.
pub(super) fn check(file: &file::File, config: &mut Config) -> Result<(), Fault> {
    let mut policies: Vec<Policy> = Vec::new();
    for (written, port) in file.port.iter().zip(&config.ports) {
        let mut policy = Policy { up_delay: time(&written.up_delay, 0), lacp: None };
        if let Some(at) = &written.lacp
            && let FlagOrTable(Some(keys)) = at.as_ref()
        {
            require!(port.role == Role::Access, at, "only an access port runs LACP");
            let ours = settings(keys, port, config);
            let lag = |lacp: Settings| (lacp.system_id, lacp.key);
            require!(
                policies.iter().filter_map(|other| other.lacp).all(|other| lag(other) != lag(ours)),
                at,
                "another port has this `system_id` and `key`, and a LAG has only one port on \
                 each PE: write another `key`"
            );
            policy.lacp = Some(ours);
        }
        policies.push(policy);
    }
    for ((port, written), policy) in config.ports.iter_mut().zip(&file.port).zip(policies) {
        let keys = written.lacp.as_ref().and_then(|lacp| lacp.as_ref().0.as_ref());
        (port.settings.link, port.lacp_fallback) = (policy, keys.is_some_and(|keys| keys.fallback));
    }
    Ok(())
}

fn settings(keys: &Keys, port: &Port, config: &Config) -> Settings {
    let address = widen(config.node.addresses.primary());
    // The PEs share a system ID only where the customer has one LAG to both. In the other modes it
    // must tell their links apart.
    let shared = config.segment(port.id);
    let seed =
        match shared.filter(|segment| matches!(segment.mode, Mode::AllActive | Mode::PortActive)) {
            // The ESI is hashed and not copied, because a type 1 ESI holds the customer's own system
            // ID.
            Some(segment) => segment.esi.0.to_vec(),
            None => [&address.octets(), port.settings.name.as_bytes()].concat(),
        };
    let [a, b, c, d] = crc32fast::hash(&seed).to_be_bytes();
    // Two router IDs that differ in only one byte always give different port numbers.
    let id = config.evpn.as_ref().map_or(address.to_bits(), |evpn| evpn.router_id.to_bits().into());
    Settings {
        system_id: keys.system_id.map_or(Mac([0x02, 0, a, b, c, d]), |mac| mac.0),
        system_priority: keys.system_priority.map_or(0x8000, |priority| priority.0),
        key: keys.key.map_or(1, |key| key.0),
        port_number: keys.port_number.map_or(1 + (id % 0xffff) as u16, |number| number.0),
        rate: keys.rate.map_or(Rate::Fast, |rate| rate.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::{STATIC, assert_refusals, parse};

    const EVPN: &str = include_str!("../../../docs/examples/evpn-pe.toml");

    fn on_segment(text: &str, lacp: &str) -> Option<Settings> {
        let text =
            text.replacen("role = \"access\"", &format!("role = 'access'\nlacp = {lacp}"), 1);
        parse(&text).unwrap().ports.iter().find_map(|port| port.settings.link.lacp)
    }

    #[test]
    fn the_pes_of_a_lag_differ_only_in_their_port_numbers() {
        let peer = |text: &str| {
            text.replace("\"192.0.2.1\"", "\"192.1.2.1\"").replace("db8:1::1\"", "db8:1::2\"")
        };
        let [one, two] = [EVPN, &peer(EVPN)].map(|text| on_segment(text, "true").unwrap());
        assert_ne!(one.port_number, two.port_number);
        assert_eq!(one, Settings { port_number: one.port_number, ..two });

        let apart = EVPN.replace("all-active", "single-active").replace("\"gobgp", "\"sidestep");
        let [one, two] = [&apart, &peer(&apart)].map(|text| on_segment(text, "true").unwrap());
        assert_ne!(one.system_id, two.system_id);
    }

    #[test]
    fn written_values_override_the_derived_ones() {
        let keys = "{ system_id = '0200.0000.0009', system_priority = 1, key = 0x2, \
                    port_number = 3, rate = 'Slow' }";
        let (system_id, rate) = (Mac([2, 0, 0, 0, 0, 9]), Rate::Slow);
        let expected = Settings { system_id, system_priority: 1, key: 2, port_number: 3, rate };
        assert_eq!([on_segment(EVPN, keys), on_segment(EVPN, "false")], [Some(expected), None]);
    }

    #[test]
    fn a_mistake_in_lacp_is_refused_with_its_cause() {
        let lag = "lacp = { system_id = '02:00:00:00:00:09' }";
        assert_refusals(
            &STATIC.replace("iface=ce1\"", &format!("iface=ce1\"\n{lag}")),
            &[
                ("iface=core1\"", "iface=core1\"\nlacp = true", "only an access port"),
                ("iface=office1\"", &format!("iface=office1\"\n{lag}"), "another `key`"),
                (lag, "lacp = 'active'", "true, false or a table"),
                (lag, "lacp = { speed = 'fast' }", "unknown key `speed`"),
                (lag, "lacp = { port_number = 0 }", "from 1 to 65535"),
                (lag, "up_delay = 5", "with its unit"),
            ],
        );
    }
}
