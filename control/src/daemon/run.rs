//! A PE's life: start, the control thread's loop, and a clean stop.

use std::{sync::Arc, thread, time::Instant};

use sidestep_dataplane::doorbell::Doorbell;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};
use tokio::sync::{mpsc, oneshot};

use super::{pe::Pe, watchdog::Watchdog};
use crate::{
    Error, api,
    config::Config,
    evpn::Time,
    sys::{notify, socket::SocketFile},
};

enum Request {
    Call(Box<dyn FnOnce(&mut Pe) + Send>),
    Stop,
}

/// How other threads reach the control thread.
#[derive(Clone)]
pub(crate) struct Control {
    requests: mpsc::Sender<Request>,
    doorbell: Arc<Doorbell>,
}

impl Control {
    /// Runs `work` on the control thread. `None` if that has stopped.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Pe) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.requests.send(Request::Call(Box::new(|pe| _ = answer.send(work(pe))))).await.ok()?;
        self.doorbell.ring();
        answered.await.ok()
    }

    fn obey(&self, mut signals: Signals) {
        for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
            let _ = self.requests.blocking_send(Request::Call(Box::new(|pe| drop(pe.reload()))));
            self.doorbell.ring();
        }
        let _ = self.requests.blocking_send(Request::Stop);
        self.doorbell.ring();
    }
}

pub(crate) fn failed(error: std::io::Error) -> Error {
    Error(format!("cannot start: {error}"))
}

pub(crate) fn io_runtime() -> Result<tokio::runtime::Runtime, Error> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("grpc").enable_all().build().map_err(failed)
}

/// Runs a PE, with the calling thread as its control thread, until SIGTERM or SIGINT.
pub fn run(config: Config) -> Result<(), Error> {
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(failed)?;
    let mut socket = SocketFile::claim(&config.node.socket)?;
    let doorbell = Arc::new(Doorbell::default());
    doorbell.answer_here();
    let mut pe = Pe::start(config, doorbell.clone())?;

    let (requests, mut inbox) = mpsc::channel(64);
    let control = Control { requests, doorbell };
    let listener = {
        let _context = pe.io.enter();
        if let Some(address) = pe.config.metrics {
            pe.io.spawn(api::metrics::serve(api::metrics::listen(address)?, control.clone()));
        }
        socket.listen()?
    };
    pe.io.spawn(api::serve(listener, control.clone()));
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || control.obey(signals))
        .map_err(failed)?;
    tracing::info!("forwarding as {}", pe.config.summary());
    notify::ready(&pe.config.summary());

    let mut watchdog = Watchdog::new();
    loop {
        let next_turn = pe.turn(Time::now());
        let next_turn = watchdog.tend(&pe.runtime.workers, next_turn);
        match inbox.try_recv() {
            Ok(Request::Call(work)) => work(&mut pe),
            Ok(Request::Stop) => break,
            Err(_) => thread::park_timeout(next_turn.saturating_duration_since(Instant::now())),
        }
    }
    tracing::info!("stopping");
    notify::stopping();
    pe.stop();
    Ok(())
}
