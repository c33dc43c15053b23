//! Real gobgpd processes in a namespace, and clients of them.

use std::{collections::HashMap, path::Path, sync::Arc};

use anyhow::{Context, Result};
use sidestep_lab::{Process, Site, gobgpd_binary, start_gobgp_mesh, wait_until};
use tokio::runtime::{Builder, Runtime};

use crate::{
    bgp::{
        Codepoints,
        route::{Attributes, Nlri, Update},
        samples,
        session::{Batch, SessionEvent},
    },
    config::route_client::{Address, Kind, Settings},
    route_client::{Client, rib::MAX_ROUTES},
};

pub struct Rig {
    pub servers: Vec<Process>,
    pub site: Site,
    pub runtime: Runtime,
}

impl Rig {
    pub fn new(servers: u8) -> Result<Self> {
        let site = Site::new(Path::new("sidestep"))?;
        // Its thread starts in the namespace, and so do its sockets.
        let runtime = site
            .namespace
            .enter(|| Ok(Builder::new_multi_thread().worker_threads(1).enable_all().build()?))?;
        Ok(Self { servers: start_gobgp_mesh(&site, &gobgpd_binary(), servers)?, site, runtime })
    }

    pub fn pe(&self, number: u8) -> Pe {
        self.pe_on(number, server(number))
    }

    pub fn pe_on(&self, number: u8, address: Address) -> Pe {
        let (codepoints, own_address) = (Codepoints::default(), samples::address(number));
        let settings = Settings {
            kind: Kind::GoBgp,
            address,
            tls: None,
            name: format!("pe{number}"),
            codepoints,
            own_addresses: crate::config::Addresses { ipv4: None, ipv6: Some(own_address) },
        };
        let client =
            Client::start(self.runtime.handle(), &[settings], Default::default(), Arc::default());
        Pe { client, batches: 0, seen: Seen::default() }
    }
}

pub fn server(number: u8) -> Address {
    Address::Tcp(([127, 0, 0, number], 50051).into())
}

pub struct Pe {
    pub client: Client,
    batches: u64,
    pub seen: Seen,
}

/// What the news has said. All but `lost` is of the latest connection.
#[derive(Default)]
pub struct Seen {
    pub table: HashMap<Nlri, Arc<Attributes>>,
    pub updates: Vec<Update>,
    pub synced: bool,
    pub delivered: u64,
    pub lost: Option<String>,
}

impl Pe {
    pub fn send(&mut self, updates: &[Update]) {
        self.batches += 1;
        self.client.send(Batch { number: self.batches, updates: updates.to_vec() });
    }

    pub fn deliver(&mut self, updates: &[Update]) -> Result<()> {
        self.send(updates);
        let number = self.batches;
        self.until("delivery", |seen| seen.delivered == number)
    }

    pub fn until(&mut self, what: &str, holds: impl Fn(&Seen) -> bool) -> Result<()> {
        wait_until(what, || {
            while !holds(&self.seen) {
                let Some(event) = self.client.try_event() else { return Ok(false) };
                self.seen.take(event);
            }
            Ok(true)
        })
        .with_context(|| {
            let some: Vec<_> = self.seen.table.iter().take(20).collect();
            format!("lost: {:?}; {} routes: {some:?}", self.seen.lost, self.seen.table.len())
        })
    }

    /// Waits until its table is exactly this.
    pub fn expect(&mut self, routes: &[Update]) -> Result<()> {
        self.until("the routes", |seen| seen.synced && seen.has_exactly(routes))
    }
}

impl Seen {
    pub fn has_exactly(&self, routes: &[Update]) -> bool {
        self.table.len() == routes.len()
            && routes.iter().all(|(nlri, attributes)| self.table.get(nlri) == attributes.as_ref())
    }

    fn take(&mut self, event: SessionEvent) {
        match event {
            SessionEvent::Connected => *self = Self { lost: self.lost.take(), ..Self::default() },
            SessionEvent::Routes(updates) | SessionEvent::Stale(updates) => {
                assert!((1..=MAX_ROUTES).contains(&updates.len()));
                for (nlri, attributes) in &updates {
                    match attributes {
                        Some(attributes) => self.table.insert(*nlri, attributes.clone()),
                        None => self.table.remove(nlri),
                    };
                }
                self.updates.extend(updates);
            }
            SessionEvent::Slow => {}
            SessionEvent::Synced => self.synced = true,
            SessionEvent::Delivered(number) => self.delivered = number,
            SessionEvent::Lost(reason) => *self = Self { lost: Some(reason), ..Self::default() },
        }
    }
}
