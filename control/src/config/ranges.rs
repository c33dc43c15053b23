//! One table for many services: `evi = "100-199"` with `vlan = "100-199"`.

use serde::{Deserialize, Deserializer, de};
use toml::Spanned;

use super::{
    file, pbb,
    services::MAX_SERVICES,
    source::{Fault, refuse_keys, require, span},
    values::Number,
};

/// How many list entries all ranges together may copy. Without a limit, a short file could fill the
/// memory before anything else is checked.
const MAX_COPIED: usize = 8_000_000;
const NOT_FOR_A_RANGE: &str =
    "would be the same for each service of the range: remove it, or write the services singly";

/// A number from 1 to `MAX`, or a range of them: the first number, and how many more follow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run<const MAX: i64>(pub u32, u32);

impl<const MAX: i64> Run<MAX> {
    pub fn numbers(self) -> std::ops::RangeInclusive<u32> {
        self.0..=self.0 + self.1
    }
}

impl<'de, const MAX: i64> Deserialize<'de> for Run<MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = |value: toml::Value| {
            let number = Number::<u32, 1, MAX>::deserialize(value);
            number.map(|number| number.0).map_err(|error| de::Error::custom(error.message()))
        };
        let written = toml::Value::deserialize(deserializer)?;
        let ends = written.as_str().and_then(|text| text.split_once('-').or(text.split_once("..")));
        let Some((first, last)) = ends else { return Ok(Self(number(written)?, 0)) };
        let (first, last) = (number(first.into())?, number(last.into())?);
        let backwards = || de::Error::custom(format!("write this range as \"{last}-{first}\""));
        Ok(Self(first, last.checked_sub(first).ok_or_else(backwards)?))
    }
}

/// A circuit's `vlan`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Vlan {
    Untagged,
    Numbered(Run<4094>),
}

impl Vlan {
    pub fn id(self) -> Option<u16> {
        match self {
            Self::Untagged => None,
            Self::Numbered(Run(id, _)) => Some(id as u16),
        }
    }

    /// Returns how many VLANs follow the first in its range.
    fn more(self) -> u32 {
        match self {
            Self::Untagged => 0,
            Self::Numbered(Run(_, more)) => more,
        }
    }
}

impl<'de> Deserialize<'de> for Vlan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(deserializer)?;
        let word =
            written.as_str().map(str::trim).filter(|text| text.starts_with(char::is_alphabetic));
        match word {
            Some(word) if word.eq_ignore_ascii_case("untagged") => Ok(Self::Untagged),
            Some(word) => Err(de::Error::custom(format!(
                "{word:?} is neither \"untagged\" nor a whole number from 1 to 4094"
            ))),
            None => Run::deserialize(written)
                .map(Self::Numbered)
                .map_err(|error| de::Error::custom(error.message())),
        }
    }
}

/// A number that a range steps through: its current value, how many more follow, and its place in
/// the file.
type Step<'a> = (&'a mut u32, u32, std::ops::Range<usize>);

fn step<const MAX: i64>(number: &mut Spanned<Run<MAX>>) -> Step<'_> {
    let span = number.span();
    let Run(first, more) = number.get_mut();
    (first, *more, span)
}

/// Returns the place of a key that has one number, where each service needs its own.
fn single<const MAX: i64>(key: &Option<Spanned<Run<MAX>>>) -> Option<std::ops::Range<usize>> {
    key.as_ref().filter(|run| run.as_ref().1 == 0).map(Spanned::span)
}

/// Returns the place of a key that has a range.
fn range<const MAX: i64>(key: &Spanned<Run<MAX>>) -> Option<std::ops::Range<usize>> {
    (key.as_ref().1 != 0).then(|| key.span())
}

fn circuit_steps(circuit: &mut file::Circuit) -> impl Iterator<Item = Step<'_>> {
    vlan_step(&mut circuit.vlan).into_iter().chain(circuit.redirect_label.as_mut().map(step))
}

fn vlan_step(vlan: &mut Option<Spanned<Vlan>>) -> Option<Step<'_>> {
    let span = span(vlan)?;
    match vlan.as_mut()?.get_mut() {
        Vlan::Untagged => None,
        Vlan::Numbered(Run(first, more)) => Some((first, *more, span)),
    }
}

/// Replaces each service that has ranges with the single services that it stands for.
pub(super) fn expand(file: &mut file::File) -> Result<(), Fault> {
    let mut room = MAX_COPIED;
    file.bridge.iter().try_for_each(|bridge| check_bridge(bridge, &mut room))?;
    file.vpws.iter().try_for_each(|vpws| check_vpws(vpws, &mut room))?;
    file.pbb.iter().try_for_each(|table| check_component(table, &mut room))?;
    for vrf in &file.vrf {
        let functions = [&vrf.function, &vrf.ipv4_function, &vrf.ipv6_function];
        let mut ranges = functions
            .into_iter()
            .flatten()
            .map(range)
            .chain([range(&vrf.evi)])
            .chain(vrf.vni.iter().map(range))
            .chain(vrf.label.iter().map(range));
        if let Some(at) = ranges.find_map(|range| range) {
            return Err(Fault::within(at, "a VRF takes no range: write a [[vrf]] for each"));
        }
    }
    expand_each(&mut file.bridge, |bridge| {
        let file::Bridge {
            evi,
            ethernet_tag,
            vni,
            function,
            flood_function,
            label,
            flood_label,
            circuit,
            ..
        } = bridge;
        let ids = [Some(evi), ethernet_tag.as_mut(), vni.as_mut()].into_iter().flatten().map(step);
        let functions = [function, flood_function].into_iter().flatten().map(step);
        let labels = [label, flood_label].into_iter().flatten().map(step);
        ids.chain(functions)
            .chain(labels)
            .chain(circuit.iter_mut().flat_map(circuit_steps))
            .collect()
    })?;
    expand_each(&mut file.pbb, |table| {
        let circuits = table.circuit.iter_mut().flat_map(circuit_steps);
        [step(&mut table.isid)].into_iter().chain(circuits).collect()
    })?;
    expand_each(&mut file.vpws, |vpws| {
        let ids = [Some(&mut vpws.evi), vpws.local_id.as_mut(), vpws.remote_id.as_mut()];
        let labels =
            vpws.function.as_mut().map(step).into_iter().chain(vpws.label.as_mut().map(step));
        ids.into_iter()
            .flatten()
            .map(step)
            .chain(labels)
            .chain(circuit_steps(&mut vpws.circuit))
            .collect()
    })
}

fn check_bridge(bridge: &file::Bridge, room: &mut usize) -> Result<(), Fault> {
    let evis = bridge.evi.as_ref().1;
    let copies = bridge.ethernet_tag.as_ref().map_or(0, |tags| tags.as_ref().1).max(evis);
    if copies == 0 {
        let why = "a bridge for each VLAN needs a range in `evi` too, or in `ethernet_tag`; for one bridge, write `vlans`";
        return refuse_vlan_range(&bridge.circuit, why);
    }
    let keys = [
        ("function", single(&bridge.function)),
        ("flood_function", single(&bridge.flood_function)),
        ("vni", single(&bridge.vni)),
        ("label", single(&bridge.label)),
        ("flood_label", single(&bridge.flood_label)),
        ("gateway", bridge.gateway.as_ref().map(|gateway| gateway.vrf.span())),
        ("rd", span(&bridge.rd).filter(|_| evis > 0)),
        // Shared route targets would join all the range's customers into one bridge.
        ("route_targets", span(&bridge.route_targets).filter(|_| evis > 0)),
    ];
    refuse_keys(keys, NOT_FOR_A_RANGE)?;
    let lists =
        bridge.remote_macs.len() + length(&bridge.route_targets) + length(&bridge.flood_sids);
    let size = lists + bridge.circuit.iter().map(size).sum::<usize>();
    reserve(room, &bridge.evi, copies, size)
}

fn check_component(table: &pbb::Table, room: &mut usize) -> Result<(), Fault> {
    let why = "an I-SID for each VLAN needs a range in `isid` too; for one I-SID, write `vlans`";
    match table.isid.as_ref().1 {
        0 => refuse_vlan_range(&table.circuit, why),
        copies => reserve(room, &table.isid, copies, table.circuit.iter().map(size).sum()),
    }
}

fn refuse_vlan_range(circuits: &[file::Circuit], why: &str) -> Result<(), Fault> {
    let mut vlans = circuits.iter().filter_map(|circuit| circuit.vlan.as_ref());
    vlans.find(|vlan| vlan.as_ref().more() != 0).map_or(Ok(()), |vlan| Err(Fault::at(vlan, why)))
}

fn check_vpws(vpws: &file::Vpws, room: &mut usize) -> Result<(), Fault> {
    let ids = [Some(&vpws.evi), vpws.local_id.as_ref(), vpws.remote_id.as_ref()];
    let vlans = vpws.circuit.vlan.as_ref().map_or(0, |vlan| vlan.as_ref().more());
    let copies = ids.into_iter().flatten().map(|id| id.as_ref().1).fold(vlans, u32::max);
    if copies > 0 {
        refuse_keys(
            [("function", single(&vpws.function)), ("label", single(&vpws.label))],
            NOT_FOR_A_RANGE,
        )?;
    }
    reserve(room, &vpws.evi, copies, length(&vpws.route_targets) + size(&vpws.circuit))
}

fn length<T>(list: &Option<Spanned<Vec<T>>>) -> usize {
    list.as_ref().map_or(0, |list| list.as_ref().len())
}

/// Estimates the memory for one copy of a circuit, in list entries.
fn size(circuit: &file::Circuit) -> usize {
    let vlans = circuit.vlans.as_ref().map_or(0, |runs| runs.as_ref().0.len());
    16 + vlans + circuit.port.as_ref().len() + length(&circuit.macs) + length(&circuit.flood_sids)
}

fn reserve(room: &mut usize, at: &file::Evi, copies: u32, size: usize) -> Result<(), Fault> {
    // A range with too many services is refused later, with a clearer message.
    let needed = size * MAX_SERVICES.min(copies as usize);
    require!(needed <= *room, at, "the ranges repeat too many circuits, MACs and SIDs");
    *room -= needed;
    Ok(())
}

fn expand_each<T: Clone>(
    services: &mut Vec<T>,
    numbers: fn(&mut T) -> Vec<Step<'_>>,
) -> Result<(), Fault> {
    for mut service in std::mem::take(services) {
        let mut steps = 0;
        for (_, more, span) in numbers(&mut service) {
            if steps != 0 && more != 0 && more != steps {
                let message = format!(
                    "this range has {} numbers and the one before it {}: make them alike",
                    more + 1,
                    steps + 1
                );
                return Err(Fault::within(span, message));
            }
            steps = steps.max(more);
            if services.len() + steps as usize >= MAX_SERVICES {
                return Err(Fault::within(
                    span,
                    format!("a node has at most {MAX_SERVICES} services"),
                ));
            }
        }
        for step in 0..steps {
            services.push(service.clone());
            for (first, more, _) in numbers(&mut service) {
                *first += u32::from(step < more);
            }
        }
        services.push(service);
    }
    Ok(())
}
