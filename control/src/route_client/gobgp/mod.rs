//! A stock gobgpd as the route server. Our routes are its local paths.

mod api;
mod feed;
mod path;
mod sequences;
#[cfg(test)]
mod tests;
mod typed;

#[allow(clippy::all, clippy::restriction)]
mod proto {
    tonic::include_proto!("gobgp");
}

use self::{
    api::{Api, Listing, Version, is_refusal},
    feed::Watch,
    sequences::Sequences,
};
use super::{
    driver::{Connection, Lost},
    rib::MAX_ROUTES,
};
use crate::{
    bgp::{Decoder, Encoder, LimitedLog, route::Update},
    config::{Addresses, route_client::Settings},
};

/// GoBGP 3.10 scans its whole table, as it was before a request, once for each MAC/IP route in that
/// request. So a small table is best filled with large requests. This is how many paths one request
/// may make it scan.
const TABLE_READS: usize = 500_000;
const MIN_MACS: usize = 16;
const MAX_MACS: usize = 20_000;

pub(super) struct GoBgp {
    api: Api,
    own_addresses: Addresses,
    encoder: Encoder,
    decoder: Decoder,
    sequences: Sequences,
    warnings: LimitedLog,
}

impl Connection for GoBgp {
    type Feed = Watch;

    async fn connect(
        settings: &Settings,
        _: bool,
        _: super::driver::Targets,
    ) -> Result<(Self, Watch, Vec<Update>), Lost> {
        let (api, table) = Api::connect(&settings.address).await?;
        let watch = Watch::new(api.clone(), settings);
        let mut this = Self {
            own_addresses: settings.own_addresses,
            encoder: Encoder::new(settings.codepoints),
            decoder: Decoder::new(settings.codepoints),
            sequences: Sequences::new(api.version),
            warnings: LimitedLog::default(),
            api,
        };
        let (ours, _) = this.local_paths(table).await?;
        ours.iter().for_each(|update| this.sequences.record(update));
        Ok((this, watch, ours))
    }

    async fn send(&mut self, updates: Vec<Update>) -> Result<(), Lost> {
        for request in self.sequences.plan(updates) {
            // Withdraw a route whose new form is refused, or the server would keep advertising the
            // old form.
            let refused = self.request(&request).await?;
            self.request(&refused).await?;
        }
        Ok(())
    }

    /// gobgpd has no use for the end of our table, and its API has no call that costs it nothing.
    async fn ping(&mut self, _: bool) -> Result<(), Lost> {
        Ok(())
    }

    fn min_macs(&self, held: usize) -> usize {
        match self.api.version {
            Version::V3 => (TABLE_READS / held.max(1)).clamp(MIN_MACS, MAX_MACS),
            Version::V4 => MIN_MACS,
        }
    }

    async fn close(mut self) -> Result<(), Lost> {
        let table = self.api.list_global().await?;
        let (mut ours, others) = self.local_paths(table).await?;
        // If every local path is ours, one call deletes them all, and spares GoBGP 3.10 a scan for
        // each.
        if others == 0 {
            return Ok(self.api.delete_all_local().await?);
        }
        ours.iter_mut().for_each(|(_, attributes)| *attributes = None);
        for request in ours.chunks(MAX_ROUTES) {
            self.request(request).await?;
        }
        Ok(())
    }
}

impl GoBgp {
    /// Returns the local paths that have our next hop, and how many other local paths there are.
    async fn local_paths(&mut self, mut table: Listing) -> Result<(Vec<Update>, usize), Lost> {
        let (mut ours, mut others) = (Vec::new(), 0);
        while let Some(paths) = table.next().await? {
            for path in paths.iter().filter(|path| path::peer(path).is_none()) {
                match path::read(path, &mut self.decoder) {
                    Some(path) if self.own_addresses.contains(path.next_hop) => {
                        ours.push(path.decode(&mut self.decoder));
                    }
                    _ => others += 1,
                }
            }
        }
        Ok((ours, others))
    }

    /// Sends updates, and returns a withdrawal for each route that gobgpd refused. One bad path
    /// fails a whole request, so a failed request is halved until the bad path is alone.
    async fn request(&mut self, updates: &[Update]) -> Result<Vec<Update>, Lost> {
        let (mut parts, mut refused) = (vec![updates], Vec::new());
        while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
            let write =
                |update| path::write(update, self.own_addresses.primary(), &mut self.encoder);
            let reason = match part.iter().map(write).collect() {
                Ok(paths) => match self.api.add(paths).await {
                    Ok(()) => continue,
                    Err(status) if is_refusal(&status) => format!("gobgpd: {}", status.message()),
                    Err(status) => return Err(status.into()),
                },
                Err(reason) => reason,
            };
            if let [(nlri, attributes)] = part {
                self.warnings.warn(format_args!("cannot send {nlri}: {reason}"));
                refused.extend(attributes.is_some().then_some((*nlri, None)));
            } else {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
        }
        Ok(refused)
    }
}
