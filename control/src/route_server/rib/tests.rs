use std::collections::BTreeSet;

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::{bgp::attribute, config::tests::parse_server};

const ROLES: [Role; 4] = [Role::Pe, Role::ReflectorClient, Role::NonClient, Role::NonClient];

/// A MAC/IP route for an even number, and an A-D route for an odd one.
fn nlri(number: u16) -> Nlri {
    let (kind, length) = if number.is_multiple_of(2) { (2, 33) } else { (1, 25) };
    let mut bytes = [[kind, length], number.to_be_bytes()].concat();
    bytes.resize(2 + usize::from(length), 0);
    // The length of the MAC, or a label.
    bytes[24] = 48;
    Nlri::read_all(&bytes).unwrap()[0]
}

fn path(source: Source, local_pref: u8) -> Arc<Attributes> {
    let config = parse_server("router_id = '192.0.2.254'\nasn = 1").unwrap();
    let bytes = [0x40, 1, 1, 0, 0x40, 2, 0, 0x40, 5, 4, 0, 0, 0, local_pref];
    let decoded = attribute::decode(&bytes).unwrap();
    Attributes::read(&config, source, &[192, 0, 2, 1], (&bytes, &decoded)).unwrap().unwrap().into()
}

/// A peer's own account of what it has said and heard.
struct Model {
    source: Source,
    said: BTreeMap<Vec<u8>, Arc<Attributes>>,
    heard: BTreeMap<Vec<u8>, Arc<Attributes>>,
    freshness: BTreeMap<Vec<u8>, Freshness>,
    syncs: usize,
}

impl Model {
    fn join(rib: &mut Rib, place: usize) -> Self {
        let address = Ipv4Addr::new(192, 0, 2, place as u8 + 1);
        let source = rib.join("", ROLES[place], std::net::IpAddr::from(address).into(), address);
        rib.mark_end_of_table(source.id);
        Self {
            source,
            said: BTreeMap::new(),
            heard: BTreeMap::new(),
            freshness: BTreeMap::new(),
            syncs: 0,
        }
    }

    fn say(&mut self, rib: &mut Rib, nlri: Nlri, attributes: Option<Arc<Attributes>>) {
        match &attributes {
            Some(attributes) => self.said.insert(nlri.bytes().into(), attributes.clone()),
            None => self.said.remove(nlri.bytes()),
        };
        let count = rib.learn(self.source, &[nlri], attributes);
        assert_eq!(count, self.said.len());
    }

    fn read(&mut self, rib: &mut Rib, most: usize) -> bool {
        let Some(changes) = rib.read(self.source.id, most) else { return false };
        let mut named = BTreeSet::new();
        for Group { attributes, nlris, freshness } in &changes.groups {
            for nlri in nlris.iter().map(Nlri::bytes) {
                assert!(named.insert(nlri));
                self.freshness.insert(nlri.into(), *freshness);
                match attributes {
                    Some(attributes) => drop(self.heard.insert(nlri.into(), attributes.clone())),
                    None => assert!(self.heard.remove(nlri).is_some(), "a needless withdrawal"),
                }
            }
        }
        self.syncs += usize::from(changes.synced);
        true
    }
}

#[test]
fn churn_behind_a_peer_that_never_reads_takes_no_memory() {
    let mut rib = Rib::default();
    let (mut busy, _stuck) = (Model::join(&mut rib, 0), Model::join(&mut rib, 1));
    let attributes = path(busy.source, 100);
    for number in 0..1000 {
        busy.say(&mut rib, nlri(number), Some(attributes.clone()));
        busy.say(&mut rib, nlri(number), None);
    }
    assert_eq!((rib.table.entries.end(), rib.table.entries.len()), (1, 0));
}

#[test]
fn the_marker_waits_for_a_route_that_changes_during_the_sync_but_not_for_new_ones() {
    let mut rib = Rib::default();
    let mut sender = Model::join(&mut rib, 0);
    let [old, new] = [1, 2].map(|local_pref| Some(path(sender.source, local_pref)));
    [0, 2].into_iter().for_each(|number| sender.say(&mut rib, nlri(number), old.clone()));
    let mut late = Model::join(&mut rib, 1);
    sender.say(&mut rib, nlri(0), new);
    sender.say(&mut rib, nlri(4), old);
    let progress = [(); 3].map(|()| {
        late.read(&mut rib, 1);
        late.syncs
    });
    assert_eq!(progress, [0, 1, 1]);
}

#[test]
fn labels_and_a_macs_esi_are_no_part_of_a_key() {
    let changed = |number, place: usize| {
        let mut bytes = nlri(number).bytes().to_vec();
        bytes[2 + place] ^= 1;
        Nlri::read_all(&bytes).is_ok_and(|other| other[0].key() == nlri(number).key())
    };
    let outside =
        |number, length| (0..length).filter(|&it| changed(number, it)).collect::<Vec<_>>();
    assert_eq!(outside(1, 25), [22, 23, 24]);
    assert_eq!(outside(0, 33), (8..18).chain(30..33).collect::<Vec<_>>());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

    #[test]
    fn every_peer_ends_with_the_best_paths_whatever_its_pace(
        steps in vec((0..4usize, 0..10u8, 0..6u16), 0..120),
    ) {
        let mut rib = Rib::default();
        let mut peers = [0, 1, 2, 3].map(|place| Model::join(&mut rib, place));
        let mut leaving = Vec::new();
        for (place, action, number) in steps {
            let peer = &mut peers[place];
            match action {
                0..3 => peer.say(&mut rib, nlri(number), Some(path(peer.source, action))),
                3 | 4 => peer.say(&mut rib, nlri(number), None),
                5..8 => _ = peer.read(&mut rib, usize::from(number) + 1),
                8 => rib.rewind(peer.source.id),
                _ => {
                    rib.end(peer.source.id, Fate::Lost);
                    leaving.push(peer.source.id);
                    *peer = Model::join(&mut rib, place);
                }
            }
            leaving.retain(|&id| rib.sweep(id, 1));
        }
        leaving.into_iter().for_each(|id| _ = rib.sweep(id, u32::MAX));

        let mut all: Vec<_> = peers.iter().flat_map(|peer| peer.said.clone()).collect();
        all.sort_by_key(|(_, path)| {
            let local_pref = path.rank.criteria.preference.local_pref;
            (path.source.role == Role::Pe, local_pref, std::cmp::Reverse(path.source.address))
        });
        let mut best = BTreeMap::new();
        best.extend(all);
        for peer in &mut peers {
            while peer.read(&mut rib, 2) {}
            let mut expected = best.clone();
            expected.retain(|_, path| path.source.is_reflected_to(&peer.source));
            prop_assert_eq!((&peer.heard, peer.syncs), (&expected, 1));
            prop_assert_eq!(rib.peers[&peer.source.id].sent, expected.len());
        }
        let logged = rib.table.logs.iter().map(BTreeMap::len).sum();
        prop_assert_eq!((rib.table.entries.len(), logged), (best.len(), best.len()));
    }

    #[test]
    fn peers_follow_the_table_through_restarts_and_nothing_is_left_behind(
        steps in vec((0..4usize, 0..14u8, 0..6u16), 0..160),
    ) {
        let mut rib = Rib::default();
        let mut peers = [0, 1, 2, 3].map(|place| Model::join(&mut rib, place));
        let mut ended = Vec::new();
        for (place, action, number) in steps {
            let peer = &mut peers[place];
            match action {
                0..6 => {
                    let attributes = (action < 4).then(|| path(peer.source, action % 2));
                    peer.say(&mut rib, nlri(number), attributes);
                    let slot = rib.table.entries.find(&nlri(number).key());
                    let earlier = rib.stale.iter().filter(|old| peer.source.succeeds(old));
                    let mut copies = earlier.filter_map(|old| rib.table.path(slot?, old.id));
                    prop_assert!(copies.next().is_none());
                }
                6..9 => _ = peer.read(&mut rib, usize::from(number) + 1),
                9..12 => {
                    rib.end(peer.source.id, if place == 0 { Fate::Withdrawn } else { Fate::Stale });
                    ended.push(peer.source.id);
                    *peer = Model::join(&mut rib, place);
                }
                _ => {
                    let fate = [Fate::LongLived, Fate::Swept, Fate::Lost][place % 3];
                    ended.iter().rev().nth(number.into()).into_iter().for_each(|&id| rib.end(id, fate));
                }
            }
            ended.iter().for_each(|&id| _ = rib.sweep(id, 1));
        }

        ended.iter().for_each(|&id| _ = rib.sweep(id, u32::MAX));
        let pe = &mut peers[0];
        while pe.read(&mut rib, 2) {}
        let best = rib.table.entries.values().filter_map(|entry| entry.paths.first());
        let best: Vec<_> = best.filter(|best| best.attributes.source.role != Role::Pe).collect();
        prop_assert_eq!(pe.heard.len(), best.len());
        for path in best {
            let nlri = path.nlri.bytes();
            prop_assert!(pe.heard[nlri].repeats(&path.attributes));
            prop_assert_eq!(pe.freshness[nlri], path.told_freshness());
            let is_live = !ended.contains(&path.attributes.source.id);
            prop_assert_eq!(path.freshness == Freshness::Fresh, is_live);
        }

        for id in ended.into_iter().chain(peers.map(|peer| peer.source.id)) {
            rib.end(id, Fate::Lost);
            rib.sweep(id, u32::MAX);
        }
        prop_assert_eq!((rib.peers.len(), rib.stale.len(), rib.table.entries.len()), (0, 0, 0));
    }

    #[test]
    fn damaged_attributes_are_refused_or_passed_on_well_formed(
        edits in vec((0..46usize, any::<u8>()), 1..4),
    ) {
        let sound = "400101 00 400206 02010000fde9 400504 00000064 800a04 0a000001 \
            c01008 0600000000000007 c0fa02 abcd 400600";
        let mut bytes = hex::decode(sound.replace(' ', "")).unwrap();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        let config = parse_server("router_id = '192.0.2.254'\nasn = 1").unwrap();
        let source = Model::join(&mut Rib::default(), 1).source;
        if let Ok(decoded) = attribute::decode(&bytes)
            && let Ok(Some(read)) = Attributes::read(&config, source, &[1; 4], (&bytes, &decoded))
        {
            for passed_on in [read.for_pes, read.for_neighbors] {
                prop_assert_eq!(attribute::decode(&passed_on).unwrap().malformed, []);
            }
        }
    }
}

#[test]
fn each_copy_of_a_route_is_judged_by_its_own_label() {
    let mut rib = Rib::default();
    let [preferred, other] =
        [(1, 200), (2, 100)].map(|(place, rank)| path(Model::join(&mut rib, place).source, rank));
    let (labelled, mut bytes) = (nlri(1), nlri(1).bytes().to_vec());
    bytes[24] = 0;
    let unlabelled = Nlri::read_all(&bytes).unwrap()[0];
    let best = |nlri| {
        let paths = [Path::new(nlri, preferred.clone()), Path::new(labelled, other.clone())];
        crate::route_server::selection::best(&paths)
    };
    assert_eq!([unlabelled, labelled, unlabelled].map(best), [1, 0, 1]);
}
