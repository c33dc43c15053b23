//! One thread that sends stamped frames on the first port, and takes them back on the last.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use sidestep_dataplane::{
    packet::{BURST, Backlog, Burst, Packet, Queue},
    runtime::Bare,
};
use sidestep_lab::{Template, TunneledWorkload};

use super::tally::{Outcome, Stamp, Tally};

/// How long frames may still come back after a trial (RFC 2544 §23).
const LINGER: Duration = Duration::from_secs(2);
/// Enough for a NIC to bring its link up.
const LINK_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Trial {
    pub rate: Option<f64>,
    pub duration: Duration,
    pub count: Option<u64>,
}

pub struct Tester {
    ports: Bare,
    templates: Vec<Template>,
    flows: usize,
    /// A buffer in which each frame is built. Between frames it holds zeros.
    scratch: Vec<u8>,
    /// The trial's number. It starts at random, so that no other frame is mistaken for one of ours.
    trial: u32,
    stop: Arc<AtomicBool>,
}

impl Tester {
    pub fn new(ports: Bare, tunneled: TunneledWorkload, stop: Arc<AtomicBool>) -> Self {
        let templates: Vec<_> = tunneled.input().collect();
        let scratch = vec![0; templates.iter().map(|template| template.length).max().unwrap_or(0)];
        let trial = RandomState::new().hash_one(()) as u32;
        Self { ports, templates, flows: tunneled.workload.flow_count(), scratch, trial, stop }
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Sends a frame now and then, until one comes back.
    pub fn wait_for_path(&mut self) -> Result<()> {
        let (start, mut tally) = (Instant::now(), Tally::new(self.flows)?);
        while tally.received == 0 {
            ensure!(!self.is_stopped(), "interrupted");
            let time = start.elapsed();
            if time > LINK_TIMEOUT {
                if let Some(port) = self.ports.first_down() {
                    bail!("the {port} port has no link: check its cable or its peer");
                }
                bail!("no frame comes back: run the PE with the config that --pe-config prints");
            }
            if time > Duration::from_millis(20) * tally.sent as u32 {
                self.send(1, start, &mut tally)?;
            }
            self.receive(start, &mut tally);
        }
        Ok(())
    }

    pub fn run(&mut self, trial: Trial) -> Result<Outcome> {
        self.trial = self.trial.wrapping_add(1);
        let (mut tally, most) = (Tally::new(self.flows)?, trial.count.unwrap_or(u64::MAX));
        let (start, mut progress) = (Instant::now(), Progress::default());
        let sending = loop {
            let time = start.elapsed();
            if time >= trial.duration || tally.sent == most || self.is_stopped() {
                break time;
            }
            let due = trial.rate.map_or(most, |rate| (time.as_secs_f64() * rate).round() as u64);
            self.send((due.min(most) - tally.sent).min(BURST as u64), start, &mut tally)?;
            self.receive(start, &mut tally);
            progress.show(time, &tally);
        };
        while tally.received < tally.sent && start.elapsed() < sending + LINGER {
            self.receive(start, &mut tally);
        }
        Ok(tally.outcome(sending))
    }

    /// A frame that the port refuses does not count, and is made again with a new time.
    fn send(&mut self, count: u64, start: Instant, tally: &mut Tally) -> Result<()> {
        let (Some(queue), 1..) = (self.ports.queues.first_mut(), count) else { return Ok(()) };
        let nanoseconds = start.elapsed().as_nanos() as u64;
        let next = self.templates.iter().skip(tally.sent as usize % self.templates.len());
        let mut packets = Backlog::new();
        for (number, template) in
            (tally.sent..tally.sent + count).zip(next.chain(self.templates.iter().cycle()))
        {
            let stamp = Stamp { trial: self.trial, number, nanoseconds };
            let packet = stamped(queue, &mut self.scratch, template, stamp);
            packets.push(packet.context("the port keeps every packet buffer")?);
        }
        queue.transmit(&mut packets);
        tally.sent += count - packets.len() as u64;
        Ok(())
    }

    /// Receives more in one call than `send` sends, so that the generator itself never causes loss.
    fn receive(&mut self, start: Instant, tally: &mut Tally) {
        let Some(queue) = self.ports.queues.last_mut() else { return };
        for _ in 0..16 {
            let mut burst = Burst::new();
            queue.receive(&mut burst);
            if burst.is_empty() {
                break;
            }
            let now = start.elapsed().as_nanos() as u64;
            for stamp in burst.iter().filter_map(|packet| Stamp::of(packet.bytes())) {
                if stamp.trial == self.trial
                    && stamp.number < tally.sent
                    && let Some(template) =
                        self.templates.get(stamp.number as usize % self.templates.len())
                {
                    tally.arrived(stamp, template.flow, now);
                }
            }
        }
    }
}

fn stamped<Q: Queue>(
    queue: &Q,
    scratch: &mut [u8],
    template: &Template,
    stamp: Stamp,
) -> Option<Q::Packet> {
    scratch.get_mut(..template.headers.len())?.copy_from_slice(&template.headers);
    let mut packet = queue.allocate(scratch.get(..template.length)?)?;
    *packet.bytes_mut().last_chunk_mut()? = stamp.to_bytes();
    Some(packet)
}

/// The counts when the rates were last shown.
#[derive(Default)]
struct Progress {
    time: Duration,
    sent: u64,
    received: u64,
}

impl Progress {
    fn show(&mut self, time: Duration, &Tally { sent, received, .. }: &Tally) {
        if time.as_secs() > self.time.as_secs() {
            let mpps = |frames: u64| frames as f64 / (time - self.time).as_secs_f64() / 1e6;
            let (tx, rx) = (mpps(sent - self.sent), mpps(received - self.received));
            tracing::info!("tx {tx:.3} Mpps, rx {rx:.3} Mpps");
            *self = Self { time, sent, received };
        }
    }
}
