//! The protocol of `sidestep route-server`, which withdraws our routes when our stream ends.

use std::{convert::Infallible, sync::Arc};

use tokio::sync::{mpsc, watch};
use tonic::Streaming;

use super::{
    driver::{Connection, Feed, Lost, Reporter, Targets},
    raw::{RawStream, Thread},
};
use crate::{
    bgp::{
        Decoder, Encoder, LimitedLog, attribute, nlri,
        route::{Attributes, Nlri, Update},
        session::SessionEvent,
    },
    config::route_client::Settings,
    proto::{
        OPEN_GROUPS,
        routes::{FromPe, Routes, ToPe},
    },
};

pub(super) struct Sidestep {
    requests: mpsc::Sender<FromPe>,
    sent: u64,
    taken: watch::Receiver<u64>,
    encoder: Encoder,
    warnings: LimitedLog,
    _thread: Thread,
}

pub(super) struct Stream {
    messages: Streaming<ToPe>,
    taken: watch::Sender<u64>,
    decoder: Decoder,
}

impl Connection for Sidestep {
    type Feed = Stream;

    async fn connect(
        settings: &Settings,
        was_forwarding: bool,
        targets: Targets,
    ) -> Result<(Self, Stream, Vec<Update>), Lost> {
        let RawStream { requests, messages, thread: _thread } =
            RawStream::open(settings, was_forwarding, Some(targets)).await?;
        let (tell, taken) = watch::channel(0);
        let (encoder, warnings) = (Encoder::new(settings.codepoints), LimitedLog::default());
        let stream = Stream { messages, taken: tell, decoder: Decoder::new(settings.codepoints) };
        Ok((Self { requests, sent: 0, taken, encoder, warnings, _thread }, stream, Vec::new()))
    }

    fn min_macs(&self, _: usize) -> usize {
        256
    }

    async fn send(&mut self, updates: Vec<Update>) -> Result<(), Lost> {
        let routes = self.write(&updates);
        self.request(FromPe { routes, ..FromPe::default() }).await
    }

    async fn ping(&mut self, is_end_of_table: bool) -> Result<(), Lost> {
        self.request(FromPe { synced: is_end_of_table, ..FromPe::default() }).await
    }

    async fn close(self) -> Result<(), Lost> {
        Ok(())
    }
}

impl Sidestep {
    /// Sends a message, and waits for its acknowledgement.
    async fn request(&mut self, message: FromPe) -> Result<(), Lost> {
        self.sent += 1;
        let number = self.sent;
        // A failure here means that the stream has ended, and the feed will report why.
        let _ = self.requests.send(FromPe { number, ..message }).await;
        let taken = self.taken.wait_for(|&taken| taken >= number).await;
        taken.map(drop).map_err(|error| Lost::by(&error))
    }

    /// Encodes updates into groups. A route that cannot be encoded is withdrawn, or the server
    /// would keep advertising its old form.
    fn write(&mut self, updates: &[Update]) -> Vec<Routes> {
        let mut groups = Vec::<(&Update, Routes, Vec<u8>)>::new();
        for update @ (key, attributes) in updates {
            let bytes = nlri::encode(key, attributes.as_deref());
            let Ok(bytes) = bytes.inspect_err(|error| self.warn(key, error)) else { continue };
            let open = if key.is_bulk() { OPEN_GROUPS } else { 0 };
            match groups.iter_mut().rev().take(open).find(|((_, its), ..)| its == attributes) {
                Some((.., nlris)) => nlris.extend(bytes),
                None => {
                    let head = attributes.as_ref().and_then(|route| self.head(key, route));
                    groups.push((update, head.unwrap_or_default(), bytes));
                }
            }
        }
        groups.into_iter().map(|(_, head, nlris)| Routes { nlris: nlris.into(), ..head }).collect()
    }

    /// Returns a group with its next hop and attributes, and no NLRIs yet.
    fn head(&mut self, key: &Nlri, attributes: &Arc<Attributes>) -> Option<Routes> {
        let encoded = self.encoder.attributes(key, attributes);
        let encoded = encoded.inspect_err(|error| self.warn(key, error)).ok()?;
        let next_hop = attribute::next_hop_bytes(attributes.next_hop);
        let attributes = encoded.concat().into();
        Some(Routes { next_hop: next_hop.into(), attributes, ..Routes::default() })
    }

    fn warn(&mut self, key: &Nlri, error: &dyn std::fmt::Display) {
        self.warnings.warn(format_args!("cannot send {key}: {error}"));
    }
}

impl Feed for Stream {
    async fn run(mut self, reporter: &Reporter) -> Result<Infallible, Lost> {
        loop {
            let message = RawStream::receive(&mut self.messages).await?;
            self.taken.send_replace(message.taken);
            let mut updates = Vec::new();
            for Routes { nlris, next_hop, attributes, stale } in &message.routes {
                let next_hop = attribute::read_next_hop(next_hop);
                updates.extend(self.decoder.nlris(nlris).into_iter().map(|one| match next_hop {
                    Some(next_hop) => (self.decoder.route(one, next_hop, attributes), *stale),
                    None => ((one.nlri, None), *stale),
                }));
            }
            reporter.routes(updates).await;
            if message.synced {
                reporter.tell(SessionEvent::Synced).await;
            }
        }
    }
}
