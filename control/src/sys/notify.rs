//! Tells systemd that the process is ready, alive or stopping, as sd_notify(3) describes.
//!
//! Unlike the crates for this, it never blocks: the caller may be the control thread.

use std::{
    env,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process,
    time::Duration,
};

pub(crate) fn ready(summary: &str) {
    send(&format!("READY=1\nSTATUS={summary}"));
}

pub(crate) fn alive() {
    send("WATCHDOG=1");
}

pub(crate) fn stopping() {
    send("STOPPING=1");
}

/// Extends systemd's watchdog time while `work` blocks the thread that sends the pings.
pub(crate) fn with_longer_watchdog<T>(work: impl FnOnce() -> T) -> T {
    const LONG_WATCHDOG_TIME: Duration = Duration::from_secs(60);
    let Some(usual) = watchdog_time() else { return work() };
    let allow = |time: Duration| send(&format!("WATCHDOG_USEC={}", time.as_micros()));
    allow(usual.max(LONG_WATCHDOG_TIME));
    let outcome = work();
    allow(usual);
    outcome
}

pub(crate) fn ping_interval() -> Option<Duration> {
    watchdog_time().map(|time| time / 4)
}

/// The unit's `WatchdogSec`, if it has one.
fn watchdog_time() -> Option<Duration> {
    let is_ours = env::var("WATCHDOG_PID").ok().is_none_or(|pid| pid.parse() == Ok(process::id()));
    let limit = env::var("WATCHDOG_USEC").ok()?.parse::<u64>().ok()?;
    (is_ours && limit >= 4).then(|| Duration::from_micros(limit))
}

fn send(message: &str) {
    let Ok(name) = env::var("NOTIFY_SOCKET") else { return };
    let attempt = || {
        let address = match name.strip_prefix('@') {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = attempt() {
        tracing::warn!("cannot notify systemd at {name}: {error}");
    }
}
