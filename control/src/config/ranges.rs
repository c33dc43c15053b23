//! One table for many services: `evi = "100-199"` with `vlan = "100-199"`.

use serde::{Deserialize, Deserializer, de};
use toml::Spanned;

use super::{
    file,
    services::MOST_SERVICES,
    source::{Fault, refuse_keys, require, span},
    values::Number,
};

/// In list entries. A short file could otherwise fill the memory before any limit is checked.
const MOST_COPIED: usize = 8_000_000;
const NOT_FOR_A_RANGE: &str =
    "would be the same for each service of the range: remove it, or write the services singly";

/// A number from 1 to `MAX`, and how many follow it in its range.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run<const MAX: i64>(pub u32, u32);

impl<'de, const MAX: i64> Deserialize<'de> for Run<MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = |value: toml::Value| {
            let number = Number::<u32, 1, MAX>::deserialize(value);
            number.map(|it| it.0).map_err(|error| de::Error::custom(error.message()))
        };
        let written = toml::Value::deserialize(deserializer)?;
        let ends = written.as_str().and_then(|text| text.split_once('-').or(text.split_once("..")));
        let Some((first, last)) = ends else { return Ok(Self(number(written)?, 0)) };
        let (first, last) = (number(first.into())?, number(last.into())?);
        let backwards = || de::Error::custom(format!("write this range as \"{last}-{first}\""));
        Ok(Self(first, last.checked_sub(first).ok_or_else(backwards)?))
    }
}

/// A written number, whatever its limit.
trait Stepping {
    fn parts(&mut self) -> (&mut u32, u32, std::ops::Range<usize>);
}

impl<const MAX: i64> Stepping for Spanned<Run<MAX>> {
    fn parts(&mut self) -> (&mut u32, u32, std::ops::Range<usize>) {
        let span = self.span();
        let Run(first, more) = self.get_mut();
        (first, *more, span)
    }
}

/// Replaces each service that has ranges by one for each step through them.
pub(super) fn expand(file: &mut file::File) -> Result<(), Fault> {
    let mut room = MOST_COPIED;
    file.bridge.iter().try_for_each(|bridge| check_bridge(bridge, &mut room))?;
    file.vpws.iter().try_for_each(|vpws| check_vpws(vpws, &mut room))?;
    expand_each(&mut file.bridge, |bridge| {
        let vlans = bridge.circuit.iter_mut().filter_map(|circuit| circuit.vlan.as_mut());
        [&mut bridge.evi as _].into_iter().chain(vlans.map(|vlan| vlan as _)).collect()
    })?;
    expand_each(&mut file.vpws, |vpws| {
        let ids = [Some(&mut vpws.evi), vpws.local_id.as_mut(), vpws.remote_id.as_mut()];
        let vlan = vpws.circuit.vlan.as_mut().map(|vlan| vlan as _);
        ids.into_iter().flatten().map(|id| id as _).chain(vlan).collect()
    })
}

fn check_bridge(bridge: &file::Bridge, room: &mut usize) -> Result<(), Fault> {
    let copies = bridge.evi.as_ref().1;
    if copies == 0 {
        let mut vlans = bridge.circuit.iter().filter_map(|circuit| circuit.vlan.as_ref());
        let why = "a bridge for each VLAN needs a range in `evi` too";
        return vlans.find(|it| it.as_ref().1 != 0).map_or(Ok(()), |it| Err(Fault::at(it, why)));
    }
    let keys = [
        ("function", span(&bridge.function)),
        ("flood_function", span(&bridge.flood_function)),
        ("rd", span(&bridge.rd)),
        // These would join all the range's customers into one bridge.
        ("route_targets", span(&bridge.route_targets)),
    ];
    refuse_keys(keys, NOT_FOR_A_RANGE)?;
    let lists = bridge.remote_macs.len() + length(&bridge.flood_sids);
    let size = lists + bridge.circuit.iter().map(size).sum::<usize>();
    reserve(room, &bridge.evi, copies, size)
}

fn check_vpws(vpws: &file::Vpws, room: &mut usize) -> Result<(), Fault> {
    let ids = [Some(&vpws.evi), vpws.local_id.as_ref(), vpws.remote_id.as_ref()];
    let vlans = vpws.circuit.vlan.as_ref().map_or(0, |vlan| vlan.as_ref().1);
    let copies = ids.into_iter().flatten().map(|id| id.as_ref().1).fold(vlans, u32::max);
    if copies > 0 {
        refuse_keys([("function", span(&vpws.function))], NOT_FOR_A_RANGE)?;
    }
    reserve(room, &vpws.evi, copies, length(&vpws.route_targets) + size(&vpws.circuit))
}

fn length<T>(list: &Option<Spanned<Vec<T>>>) -> usize {
    list.as_ref().map_or(0, |list| list.as_ref().len())
}

/// Roughly, in list entries.
fn size(circuit: &file::Circuit) -> usize {
    16 + circuit.port.as_ref().len() + length(&circuit.macs) + length(&circuit.flood_sids)
}

fn reserve(room: &mut usize, at: &file::Evi, copies: u32, size: usize) -> Result<(), Fault> {
    // Too many services have a message of their own.
    let needed = size * MOST_SERVICES.min(copies as usize);
    require!(needed <= *room, at, "the ranges repeat too many circuits, MACs and SIDs");
    *room -= needed;
    Ok(())
}

fn expand_each<T: Clone>(
    services: &mut Vec<T>,
    numbers: fn(&mut T) -> Vec<&mut dyn Stepping>,
) -> Result<(), Fault> {
    for mut service in std::mem::take(services) {
        let mut steps = 0;
        for (_, more, span) in numbers(&mut service).into_iter().map(Stepping::parts) {
            if steps != 0 && more != 0 && more != steps {
                let message = format!(
                    "this range has {} numbers and the one before it {}: make them alike",
                    more + 1,
                    steps + 1
                );
                return Err(Fault::within(span, message));
            }
            steps = steps.max(more);
            if services.len() + steps as usize >= MOST_SERVICES {
                return Err(Fault::within(
                    span,
                    format!("a node has at most {MOST_SERVICES} services"),
                ));
            }
        }
        for step in 0..steps {
            services.push(service.clone());
            for (first, more, _) in numbers(&mut service).into_iter().map(Stepping::parts) {
                *first += u32::from(step < more);
            }
        }
        services.push(service);
    }
    Ok(())
}
