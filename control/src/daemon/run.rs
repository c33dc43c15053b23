//! A PE's life: start, the control thread's loop, and a clean stop.

use std::{sync::Arc, thread, time::Instant};

use sidestep_dataplane::doorbell::Doorbell;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{pe::Pe, watchdog::Watchdog};
use crate::{
    Error,
    api::{self, Control, Request},
    config::Config,
    evpn::Time,
    sys::{cannot_start, notify, socket::SocketFile},
};

/// Reloads on each SIGHUP, and stops the PE on any other signal.
fn forward_signals(mut signals: Signals, control: &Control) {
    for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
        control.send_blocking(Request::Call(Box::new(|pe| drop(pe.reload()))));
    }
    control.send_blocking(Request::Stop);
}

/// Runs a PE, with the calling thread as its control thread, until SIGTERM or SIGINT.
pub fn run(config: Config) -> Result<(), Error> {
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(cannot_start)?;
    let mut socket = SocketFile::claim(&config.node.socket)?;
    let doorbell = Arc::new(Doorbell::default());
    doorbell.answer_here();
    let mut pe = Pe::start(config, doorbell.clone())?;

    let (control, mut inbox) = Control::new(doorbell);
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
        .spawn(move || forward_signals(signals, &control))
        .map_err(cannot_start)?;
    tracing::info!("forwarding as {}", pe.config.summary());
    notify::ready(&pe.config.summary());

    let mut watchdog = Watchdog::new();
    loop {
        let next_turn = pe.turn(Time::now());
        let next_turn = watchdog.check(&pe.runtime.workers, next_turn);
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
