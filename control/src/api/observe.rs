//! Streams the frames that the workers copy, for `sidestep trace` and `sidestep capture`.

use std::{sync::Arc, time::Duration};

use sidestep_dataplane::{
    channel::mailbox::Mailbox,
    telemetry::observer::{Heads, Record, Watch},
    worker::Shared,
};
use tokio::sync::{Mutex, OwnedMutexGuard, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, codegen::BoxStream};

use super::{Control, View, explain, server::stopping};
use crate::{
    config::Config,
    proto::management::{CaptureRequest, CapturedFrame, TraceRequest, TracedPacket},
};

/// Workers do not signal a new record, so their queues are polled at this interval.
const POLL: Duration = Duration::from_millis(2);

/// One running trace or capture. Dropping it makes the workers stop copying frames.
struct Session {
    mailboxes: Vec<Arc<Mailbox>>,
    config: Arc<Config>,
    _turn: OwnedMutexGuard<()>,
}

impl Session {
    async fn start(
        control: &Control,
        turn: &Arc<Mutex<()>>,
        port: Option<String>,
        watch: Watch,
    ) -> Result<Self, Status> {
        // A trace whose client has just gone may hold the lock for a moment longer.
        let turn = tokio::time::timeout(Duration::from_secs(1), turn.clone().lock_owned()).await;
        let _turn = turn.map_err(|_| {
            Status::failed_precondition("another trace or capture is running: end it first")
        })?;
        let parts = control.read(|pe| (pe.config.clone(), pe.runtime.workers.clone()));
        let (config, workers) = parts.await.ok_or_else(stopping)?;
        let port = port.map(|name| {
            let port =
                config.ports.iter().find(|port| port.settings.name == name).map(|port| port.id);
            port.ok_or_else(|| {
                Status::failed_precondition(
                    "there is no such port: `sidestep show ports` lists them",
                )
            })
        });
        let watch = Watch { port: port.transpose()?, ..watch };
        let mailboxes = workers.iter().map(|worker| worker.mailbox.clone()).collect();
        let session = Self { mailboxes, config, _turn };
        while !session.take().is_empty() {}
        session.mailboxes.iter().for_each(|mailbox| mailbox.observer.set(Some(watch)));
        // A stalled worker must not keep the others from being watched.
        let _ = tokio::time::timeout(Duration::from_secs(1), next_rounds(&workers)).await;
        Ok(session)
    }

    fn take(&self) -> Vec<(Record, Heads)> {
        let each = self
            .mailboxes
            .iter()
            .flat_map(|mailbox| std::iter::from_fn(|| mailbox.observer.take_with_heads()).take(64));
        each.collect()
    }

    fn missed(&self) -> u64 {
        self.mailboxes.iter().map(|mailbox| mailbox.observer.missed.get()).sum()
    }

    /// Waits for the next records. Returns `None` once the client has gone.
    async fn next<T>(&self, client: &mpsc::Sender<T>) -> Option<Vec<(Record, Heads)>> {
        while !client.is_closed() {
            match self.take() {
                records if records.is_empty() => tokio::time::sleep(POLL).await,
                records => return Some(records),
            }
        }
        None
    }
}

/// Waits until each worker has begun a new round, and so has seen any earlier change.
async fn next_rounds(workers: &[Shared]) {
    for rounds in workers.iter().map(|worker| &worker.counters.rounds) {
        let current = rounds.get();
        while rounds.get() == current {
            tokio::time::sleep(POLL).await;
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.observer.set(None));
    }
}

pub(super) async fn trace(
    control: &Control,
    turn: &Arc<Mutex<()>>,
    request: TraceRequest,
) -> Result<BoxStream<TracedPacket>, Status> {
    let watch = Watch { port: None, forwarded: !request.drops, dropped: true, sent: false };
    let session = Session::start(control, turn, request.port, watch).await?;
    let ((client, stream), control) = (mpsc::channel(64), control.clone());
    tokio::spawn(async move {
        let mut left = request.count as usize;
        while left > 0 {
            let Some(mut records) = session.next(&client).await else { return };
            records.truncate(left);
            left -= records.len();
            let explain = move |pe: &View| {
                records
                    .iter()
                    .map(|(record, heads)| explain::packet(pe, record, heads))
                    .collect::<Vec<_>>()
            };
            let Some(packets) = control.read(explain).await else { return };
            for packet in packets {
                if client.send(Ok(packet)).await.is_err() {
                    return;
                }
            }
        }
    });
    Ok(Box::pin(ReceiverStream::new(stream)))
}

pub(super) async fn capture(
    control: &Control,
    turn: &Arc<Mutex<()>>,
    request: CaptureRequest,
) -> Result<BoxStream<CapturedFrame>, Status> {
    let watch =
        Watch { port: None, forwarded: !request.drops, dropped: true, sent: !request.drops };
    let session = Session::start(control, turn, request.port, watch).await?;
    let ((client, stream), missed_before) = (mpsc::channel(64), session.missed());
    tokio::spawn(async move {
        while let Some(records) = session.next(&client).await {
            for (record, _) in records {
                let since_1970 =
                    record.time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
                let frame = CapturedFrame {
                    nanoseconds: since_1970.as_nanos() as u64,
                    port: session.config.port_name(record.port).into(),
                    outgoing: record.is_outgoing,
                    drop_reason: record.drop.map(|reason| reason.name().into()),
                    bytes: record.frame.to_vec(),
                    missed: session.missed() - missed_before,
                };
                if client.send(Ok(frame)).await.is_err() {
                    return;
                }
            }
        }
    });
    Ok(Box::pin(ReceiverStream::new(stream)))
}
