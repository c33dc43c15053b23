//! Follows the kernel's routes, neighbours and addresses, over the host interfaces.
//!
//! `feed` is a thread that reads netlink, and turns it into `messages`. The control thread applies
//! those to its `table`. `requests` is a second thread, for the little that we ask of the kernel.

mod feed;
mod messages;
mod requests;
mod table;

use std::{
    net::IpAddr,
    sync::{Arc, mpsc},
    thread,
};

use ipnet::IpNet;
use sidestep_dataplane::{
    doorbell::Doorbell,
    tables::PortId,
    wire::{Mac, nd},
};

pub(crate) use self::messages::Neighbor;
#[cfg(feature = "fuzzing")]
pub(crate) use self::table::fuzz;
use self::{
    feed::{Feed, News},
    requests::Request,
    table::Table,
};
use crate::{Error, config::Config, event::MAX_BATCH, sys::cannot_start};

/// While the queue of news is full, the socket fills up, and an overrun then brings the whole table.
const QUEUE: usize = 1024;

#[derive(Clone)]
struct Interface {
    port: PortId,
    name: String,
    /// The port's addresses, for which the kernel must answer neighbour discovery and ARP.
    addresses: Vec<IpNet>,
}

pub(crate) struct Kernel {
    pub table: Table,
    /// How often the whole table has been read, and how many messages could not be.
    pub dumps: u64,
    pub malformed: u64,
    news: mpsc::Receiver<News>,
    requests: mpsc::SyncSender<Request>,
}

impl Kernel {
    /// Returns `None` if no port has a host interface. `macs` has each port's MAC.
    pub fn start(
        config: &Config,
        macs: &[Mac],
        doorbell: Arc<Doorbell>,
    ) -> Result<Option<Self>, Error> {
        let interfaces = config.ports.iter().zip(macs).filter_map(|(port, &mac)| {
            let link_local = IpNet::new(nd::link_local(mac).into(), 64).ok();
            let link_local = link_local.filter(|_| config.runs_ipv6());
            let addresses = link_local.into_iter().chain(port.addresses.clone());
            Some(Interface {
                port: port.id,
                name: port.host_interface.clone()?,
                addresses: addresses.collect(),
            })
        });
        let interfaces: Vec<_> = interfaces.collect();
        if interfaces.is_empty() {
            return Ok(None);
        }
        let ((to_control, news), (requests, inbox)) =
            (mpsc::sync_channel(QUEUE), mpsc::sync_channel(QUEUE));
        let no_netlink =
            |error| Error(format!("cannot open netlink for the host interfaces: {error}"));
        let feed = Feed::open(
            interfaces.clone(),
            config.runs_ipv4(),
            to_control,
            requests.clone(),
            doorbell,
        )
        .map_err(no_netlink)?;
        let socket = feed::socket().map_err(no_netlink)?;
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("netlink-in").spawn(|| feed.run()).map_err(cannot_start)?;
        named("netlink-out")
            .spawn(move || requests::serve(&socket, &interfaces, inbox))
            .map_err(cannot_start)?;
        Ok(Some(Self { table: Table::default(), dumps: 0, malformed: 0, news, requests }))
    }

    /// Applies a batch of news to the table. Returns true if more may be waiting.
    pub fn receive(&mut self) -> bool {
        let mut taken = 0;
        for news in self.news.try_iter().take(MAX_BATCH) {
            taken += 1;
            match news {
                News::Change(change) => self.table.apply(change),
                News::Dump(all) => {
                    self.dumps += 1;
                    self.table.replace_with(all);
                }
                News::Malformed => self.malformed += 1,
            }
        }
        taken == MAX_BATCH
    }

    /// Has the kernel find the MAC of an address on a link. If too many are waiting, a later packet
    /// asks again.
    pub fn resolve(&self, port: PortId, address: IpAddr) {
        let _ = self.requests.try_send(Request::Resolve(port, address));
    }
}
