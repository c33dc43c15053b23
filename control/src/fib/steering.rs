//! Gives each tunnel its service's framing and class, and the policies that it is steered into
//! (RFC 9256 §8).

use sidestep_dataplane::tables::{ServiceId, Treatment, Writer};

use crate::{
    config::{Config, Policy, Service},
    encap::{Encap, Label, Transport, vxlan},
};

/// Which frames a tunnel carries.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Service,
    Reroute,
}

pub(super) fn treat(
    writer: &mut Writer,
    config: &Config,
    service: ServiceId,
    purpose: Use,
    encap: Encap,
) -> Encap {
    let Some(service) = config.service(service) else { return encap };
    let encap = match service.label {
        Label::Vni(own) => vxlan::with_default_vni(encap, own),
        Label::Sid(_) | Label::Mpls(_) => encap,
    };
    let mut treatment = Treatment::default();
    treatment.class = service.class.clone();
    for policy in policies(config, service, purpose, encap) {
        treatment.lists.push(policy.list.clone());
        if !policy.has_fallback {
            treatment.is_strict = true;
            break;
        }
    }
    writer.treat(encap.framed(service.framing), treatment)
}

/// Returns a tunnel's policies, best first: those of the service's own colour, and then those of the
/// route's colours from the highest down (§8.4.1).
fn policies<'a>(
    config: &'a Config,
    service: &Service,
    purpose: Use,
    encap: Encap,
) -> Vec<&'a Policy> {
    let policies = config.policies.iter().filter(|_| service.transport == Transport::Srv6);
    let to_pe = policies.filter(|policy| policy.to.contains(&encap.endpoint()));
    match purpose {
        Use::Reroute => to_pe.filter(|policy| policy.is_for_reroute).collect(),
        Use::Service => {
            let colors = service.color.into_iter().chain(encap.colors().iter());
            let with = |color| to_pe.clone().filter(move |policy| policy.color == Some(color));
            colors.flat_map(with).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::{STATIC, parse};

    #[test]
    fn the_services_colour_comes_before_the_routes_and_a_reroute_has_its_own_policy() {
        let policy = |(to, keys)| {
            format!(
                "[[policy]]\nto = '2001:db8:{to}::/48'\nsegments = ['2001:db8:2::/48']\n{keys}\n"
            )
        };
        let all = [
            (3, "color = 1"),
            (3, "color = 5"),
            (4, "color = 5"),
            (3, "reroute = true"),
            (3, "color = 9"),
            (3, "color = 5"),
        ];
        let text = STATIC.replace("evi = 100", "evi = 100\ncolor = 1") + &all.map(policy).concat();
        let config = parse(&text).unwrap();
        let encap =
            Encap::srv6("2001:db8:3:1::".parse().unwrap()).colored([5, 7, 9].into_iter().collect());
        let places = |service, purpose| -> Vec<_> {
            let chosen =
                policies(&config, config.service(ServiceId(service)).unwrap(), purpose, encap);
            let place =
                |one: &Policy| config.policies.iter().position(|policy| std::ptr::eq(policy, one));
            chosen.into_iter().filter_map(place).collect()
        };
        assert_eq!(places(0, Use::Service), [0, 4, 1, 5]);
        assert_eq!(places(1, Use::Service), [4, 1, 5]);
        assert_eq!(places(0, Use::Reroute), [3]);
    }
}
