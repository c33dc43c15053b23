//! One neighbour's BFD session: its packets, its timers, and when a failure ends the BGP session.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::Instant,
};

use sidestep_dataplane::{
    links::bfd::{Liveness, Session, Timing},
    wire::bfd::{Control, State},
};
use tokio::{
    select,
    sync::{mpsc, oneshot, watch},
    task::yield_now,
    time::sleep_until,
};

use super::{
    BfdStatus, Command,
    sockets::{Ends, Hops, Sockets},
};

/// How many packets are read from a socket before the timers and the other sessions get a turn.
const AT_ONCE: usize = 64;

struct Monitor {
    timing: Timing,
    sockets: Sockets,
    /// The kind of packet that we send: that of the neighbour's latest, once it has sent one.
    hops: Hops,
    session: Session,
    discriminator: u32,
    /// When this task means to run again.
    wake_at: Instant,
    was_up: bool,
    flaps: u64,
    /// Ends the current BGP session.
    alarm: Option<oneshot::Sender<()>>,
    /// Whether the neighbour has been heard with the BFD session up since the BGP session began.
    /// Until then, a Down packet only shows that the neighbour has restarted before we noticed.
    is_confirmed: bool,
}

pub(super) async fn run(
    timing: Timing,
    mut commands: mpsc::UnboundedReceiver<Command>,
    report: watch::Sender<Option<BfdStatus>>,
    mut stopping: watch::Receiver<bool>,
) {
    let (mut monitor, mut refusal) = (None::<Monitor>, None);
    loop {
        let command = select! {
            command = commands.recv() => Some(command.unwrap_or(Command::Stop)),
            () = async { _ = stopping.wait_for(|&stopping| stopping).await } => Some(Command::Stop),
            Some(()) = async { monitor.as_ref()?.until_due().await; Some(()) } => None,
        };
        // Packets that have waited are older than the command, so they come first.
        monitor.iter_mut().for_each(Monitor::turn);
        match command {
            Some(Command::Watch { local, remote, alarm }) => {
                let ends = Ends::new(local, remote);
                monitor.take_if(|old| old.sockets.ends != ends).into_iter().for_each(Monitor::stop);
                monitor = monitor.or_else(|| open(timing, ends, &mut refusal));
                if let Some(monitor) = &mut monitor {
                    monitor.arm(alarm);
                }
            }
            Some(Command::Stop) => return monitor.into_iter().for_each(Monitor::stop),
            None => {}
        }
        report.send_replace(monitor.as_ref().map(Monitor::status));
        yield_now().await;
    }
}

/// Logs a failure unless it is the same as `refusal`, the last one.
fn open(timing: Timing, ends: Ends, refusal: &mut Option<String>) -> Option<Monitor> {
    let report = |error: &std::io::Error| {
        if refusal.replace(error.to_string()) != *refusal {
            let neighbor = ends.remote.ip();
            tracing::warn!(
                event = "bfd",
                "neighbour {neighbor} has no BFD, so its failure takes the hold time to notice: {error}"
            );
        }
    };
    let sockets = Sockets::open(ends).inspect_err(report).ok()?;
    let discriminator = new_discriminator();
    Some(Monitor {
        timing,
        hops: ends.hops(),
        sockets,
        session: Session::new(timing, discriminator),
        discriminator,
        wake_at: Instant::now(),
        was_up: false,
        flaps: 0,
        alarm: None,
        is_confirmed: false,
    })
}

/// A discriminator is unique in this process, not zero, and should be random (RFC 5880 §6.8.1).
fn new_discriminator() -> u32 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(1..1 << 31).into());
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Monitor {
    async fn until_due(&self) {
        select! {
            () = sleep_until(self.wake_at.into()) => {}
            () = self.sockets.until_readable() => {}
        }
    }

    fn turn(&mut self) {
        let now = Instant::now();
        // If this thread has stood still, the neighbour may have too, as in a paused machine.
        if self.was_up && now > self.wake_at + self.timing.interval / 2 {
            self.session.forgive(now);
        }
        for hops in [Hops::Single, Hops::Multiple] {
            for packet in self.sockets.receive(hops, AT_ONCE) {
                self.receive(packet, hops, now);
            }
        }
        self.advance(now);
    }

    fn receive(&mut self, packet: Control, hops: Hops, now: Instant) {
        // A packet of the other kind that does not name a session that is up belongs to a second
        // session of the neighbour's, or has been forged from afar.
        let is_ours = match packet.your_discriminator {
            0 => hops == self.hops || !self.was_up,
            named => named == self.discriminator,
        };
        if is_ours {
            self.hops = hops;
            self.session.receive(packet, now);
            self.is_confirmed |= self.session.state() == State::Up;
            self.note_change();
        }
    }

    fn advance(&mut self, now: Instant) {
        while let Some(packet) = self.session.advance(now) {
            self.sockets.send(packet, self.hops);
        }
        self.note_change();
        // Waking at least once in each interval is what shows that this thread has stood still.
        let latest = now + self.timing.interval;
        self.wake_at = self.session.next_timer(now).map_or(latest, |timer| timer.min(latest));
    }

    fn note_change(&mut self) {
        let (liveness, neighbor) = (self.session.liveness(), self.sockets.ends.remote.ip());
        let is_up = liveness == Liveness::Up;
        if std::mem::replace(&mut self.was_up, is_up) == is_up {
            return;
        }
        match liveness {
            Liveness::Up => tracing::info!(event = "bfd", "BFD to neighbour {neighbor} is up"),
            Liveness::Unknown => {
                tracing::info!(event = "bfd", "neighbour {neighbor} has turned BFD off")
            }
            Liveness::Silent | Liveness::Unsure => {
                let is_silent = liveness == Liveness::Silent;
                let why = if is_silent { "it is silent" } else { "it says so" };
                tracing::warn!(event = "bfd", "BFD to neighbour {neighbor} is down: {why}");
                self.flaps += 1;
                if let Some(alarm) = self.alarm.take_if(|_| is_silent || self.is_confirmed) {
                    let _ = alarm.send(());
                }
            }
        }
    }

    /// The new BGP session shows that the neighbour is alive, so earlier silence does not count.
    fn arm(&mut self, alarm: oneshot::Sender<()>) {
        let now = Instant::now();
        (self.alarm, self.is_confirmed) = (Some(alarm), false);
        self.session.forgive(now);
        self.advance(now);
    }

    fn stop(mut self) {
        self.was_up = false;
        self.session.shut_down();
        self.advance(Instant::now());
    }

    fn status(&self) -> BfdStatus {
        BfdStatus {
            address: self.sockets.ends.remote.ip(),
            state: self.session.state(),
            flaps: self.flaps,
            transmit_interval: self.session.transmit_interval(),
            detection_time: self.session.detection_time(),
        }
    }
}
