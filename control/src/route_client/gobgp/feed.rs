//! Receives the routes that gobgpd's BGP peers send it, before its import policy.
//!
//! gobgpd's watch can begin with the whole table, but sends that as one message for each peer, with
//! no mark at its end. So we watch only for changes, and list the table once the watch has begun.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    mem,
    net::IpAddr,
    time::Duration,
};

use tokio::{
    select,
    time::{Instant, sleep_until},
};
use tonic::Streaming;

use super::{
    api::{Api, EVPN},
    path::{self, Parts},
    proto::{
        Path, WatchEventResponse,
        watch_event_response::{Event, PeerEvent},
    },
};
use crate::{
    bgp::{Decoder, route::Nlri, session::SessionEvent},
    config::{Addresses, route_client::Settings},
    route_client::{
        driver::{Feed, Lost, Reporter},
        rib::{MAX_ROUTES, Rib},
    },
};

const END_OF_INIT: u32 = 2;
const ESTABLISHED: u32 = 6;
/// How long `unread` paths are collected, so that one listing fetches many of them.
const GATHERING: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
struct Source {
    peer: IpAddr,
    /// The path identifier of ADD-PATH (RFC 7911).
    identifier: u32,
}

pub(in crate::route_client) struct Watch {
    api: Api,
    own_addresses: Addresses,
    decoder: Decoder,
    rib: Rib<Source>,
    peers_up: HashSet<IpAddr>,
    /// The paths that came from the watch without attributes. That happens if gobgpd has no
    /// protobuf message for one of them, such as the Layer 2 Attributes community. We fetch these
    /// by a listing.
    unread: HashMap<IpAddr, HashSet<Nlri>>,
    read_at: Instant,
}

impl Feed for Watch {
    async fn run(mut self, reporter: &Reporter) -> Result<Infallible, Lost> {
        let mut events = self.api.watch().await?;
        loop {
            match next(&mut events).await? {
                Some(Event::Peer(event)) if event.r#type == END_OF_INIT => break,
                event => self.take(event),
            }
        }
        for peer in self.peers_up.clone() {
            self.list(peer, |_| true, reporter).await?;
        }
        reporter.tell(SessionEvent::Synced).await;
        loop {
            select! {
                biased;
                () = sleep_until(self.read_at), if !self.unread.is_empty() => {
                    for (peer, nlris) in mem::take(&mut self.unread) {
                        self.list(peer, |nlri| nlris.contains(nlri), reporter).await?;
                    }
                }
                event = next(&mut events) => self.take(event?),
            }
            // Take whatever else has arrived, so that the engine gets it in one event.
            while self.rib.change_count() < MAX_ROUTES {
                select! {
                    biased;
                    event = next(&mut events) => self.take(event?),
                    () = async {} => break,
                }
            }
            reporter.routes(self.rib.take_changes()).await;
        }
    }
}

async fn next(events: &mut Streaming<WatchEventResponse>) -> Result<Option<Event>, Lost> {
    Ok(events.message().await?.ok_or_else(|| Lost("gobgpd ended the watch".into()))?.event)
}

impl Watch {
    pub(super) fn new(api: Api, settings: &Settings) -> Self {
        Self {
            api,
            own_addresses: settings.own_addresses,
            decoder: Decoder::new(settings.codepoints),
            rib: Rib::default(),
            peers_up: HashSet::new(),
            unread: HashMap::new(),
            read_at: Instant::now(),
        }
    }

    async fn list(
        &mut self,
        peer: IpAddr,
        is_wanted: impl Fn(&Nlri) -> bool,
        reporter: &Reporter,
    ) -> Result<(), Lost> {
        let mut listing = self.api.list_received(peer).await?;
        while let Some(paths) = listing.next().await? {
            for path in paths {
                let parts = path::read(&path, &mut self.decoder);
                if let Some(parts) = parts.filter(|parts| is_wanted(&parts.received.nlri)) {
                    self.offer(Source { peer, identifier: path.identifier }, &parts);
                }
            }
            if self.rib.change_count() >= MAX_ROUTES {
                reporter.routes(self.rib.take_changes()).await;
            }
        }
        reporter.routes(self.rib.take_changes()).await;
        Ok(())
    }

    fn take(&mut self, event: Option<Event>) {
        match event {
            Some(Event::Peer(event)) => self.take_peer(event),
            Some(Event::Table(event)) => event.paths.iter().for_each(|path| self.take_path(path)),
            None => {}
        }
    }

    /// gobgpd sends no withdrawals for the routes of a peer that goes down, so we report them as lost.
    fn take_peer(&mut self, event: PeerEvent) {
        let state = event.peer.and_then(|peer| peer.state).unwrap_or_default();
        let Some(peer) = path::address(&state.neighbor_address) else { return };
        if state.session_state == ESTABLISHED {
            self.peers_up.insert(peer);
        } else if self.peers_up.remove(&peer) {
            tracing::warn!("the route server has lost its peer {peer}");
            self.unread.remove(&peer);
            self.rib.remove(|source| source.peer == peer);
        }
    }

    fn take_path(&mut self, path: &Path) {
        let version = self.api.version;
        let Some(peer) = path::peer(path).filter(|_| path.family == Some(EVPN)) else { return };
        let Some(received) = version.nlri(&path.nlri) else { return };
        let source = Source { peer, identifier: path.identifier };
        if path.is_withdraw {
            self.rib.update(source, ((received.nlri, None), false));
        } else if let Some((next_hop, attributes)) = version.attributes(&path.pattrs) {
            self.offer(source, &Parts { received, next_hop, attributes });
        } else {
            if self.unread.is_empty() {
                self.read_at = Instant::now() + GATHERING;
            }
            self.unread.entry(peer).or_default().insert(received.nlri);
        }
    }

    fn offer(&mut self, source: Source, parts: &Parts) {
        let is_reflected_back = self.own_addresses.contains(parts.next_hop);
        let update = match is_reflected_back {
            true => (parts.received.nlri, None),
            false => parts.decode(&mut self.decoder),
        };
        self.rib.update(source, (update, false));
    }
}
