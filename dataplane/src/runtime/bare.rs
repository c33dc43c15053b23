//! Ports without workers, for a caller that polls them itself.

use std::sync::Arc;

use super::{
    Options, Settings,
    cpus::{leave_to_workers, pin},
    ports::{Opened, open_ports},
};
use crate::dpdk::{Error, Pool, Port, PortQueue};

pub struct Bare {
    /// One queue for each port.
    pub queues: Vec<PortQueue>,
    pub pools: Vec<Pool>,
    ports: Vec<(String, Arc<Port>)>,
}

impl Bare {
    /// The calling thread takes the place of the only worker.
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        Self::open_with(settings, &Options::default())
    }

    pub fn open_with(settings: &Settings, options: &Options) -> Result<Self, Error> {
        let other_cpus = leave_to_workers(&settings.workers)?;
        let Opened { ports, pools, queues } = open_ports(settings, options, &other_cpus)?;
        pin(&settings.workers)?;
        let names = settings.ports.iter().map(|port| port.name.clone());
        Ok(Self {
            queues: queues.into_iter().flatten().collect(),
            pools,
            ports: names.zip(ports).collect(),
        })
    }

    /// The name of a port that has no link.
    pub fn first_down(&self) -> Option<&str> {
        self.ports.iter().find(|(_, port)| !port.link_is_up()).map(|(name, _)| name.as_str())
    }
}
