//! How the API's thread reaches the control thread, which alone may touch the PE's state.

use std::sync::Arc;

use sidestep_dataplane::{doorbell::Doorbell, runtime::Runtime, tables::Writer};
use tokio::sync::{mpsc, oneshot};

use crate::{
    border::Swaps,
    config::Config,
    event::Event,
    evpn::{Engine, Learning},
    route_client::Client,
    underlay::{Underlay, bfd},
};

/// What the API may do to a running PE. The daemon implements it.
pub(crate) trait ManagedPe {
    fn view(&self) -> View<'_>;

    /// Records an event, which takes effect at the next `apply`.
    fn handle(&mut self, event: Event);

    /// Brings the workers' tables and our routes up to date with the events so far.
    fn apply(&mut self);

    /// Reads the config file again. Returns what has changed, or why nothing has.
    fn reload(&mut self) -> Result<String, String>;

    fn drain(&mut self, drained: bool, force: bool) -> Result<String, String>;

    fn clear_counters(&mut self);
}

/// Everything that `show`, `trace` and the metrics read.
pub(crate) struct View<'a> {
    pub config: &'a Arc<Config>,
    pub runtime: &'a Runtime,
    pub writer: &'a Writer,
    /// `None` unless the node is a border.
    pub border: Option<&'a Swaps>,
    pub underlay: &'a Underlay,
    pub bfd: &'a bfd::Sessions,
    pub learning: &'a Learning,
    /// `None` in static mode.
    pub engine: Option<&'a Engine>,
    /// `None` in static mode.
    pub route_client: Option<&'a Client>,
    /// Each port's count of missed packets when the counters were last cleared.
    pub missed_before: &'a [u64],
}

type Work = Box<dyn FnOnce(&mut dyn ManagedPe) + Send>;

pub(crate) enum Request {
    Call(Work),
    Stop,
}

/// A handle by which any thread sends requests to the control thread.
#[derive(Clone)]
pub(crate) struct Control {
    requests: mpsc::Sender<Request>,
    doorbell: Arc<Doorbell>,
}

impl Control {
    /// Also returns the queue that the control thread reads when `doorbell` wakes it.
    pub fn new(doorbell: Arc<Doorbell>) -> (Self, mpsc::Receiver<Request>) {
        let (requests, inbox) = mpsc::channel(64);
        (Self { requests, doorbell }, inbox)
    }

    /// Runs `work` on the control thread. Returns `None` if that thread has stopped.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn ManagedPe) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.requests.send(Request::Call(Box::new(|pe| _ = answer.send(work(pe))))).await.ok()?;
        self.doorbell.ring();
        answered.await.ok()
    }

    /// Like `call`, for work that changes nothing.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&View) -> T + Send + 'static,
    ) -> Option<T> {
        self.call(|pe| work(&pe.view())).await
    }

    /// For threads outside the async runtime. It does not wait for the request to be carried out.
    pub fn send_blocking(&self, request: Request) {
        // The queue is closed only when the PE is already stopping.
        let _ = self.requests.blocking_send(request);
        self.doorbell.ring();
    }
}
