//! Numbered frames at a steady rate, and what became of them.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail};
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, VlanId};
use serde::Serialize;

use crate::{Capture, Frame, Host, Tap, wait_until};

/// A stream ends by itself after this many frames.
const MAX_FRAMES: u32 = 5_000_000;
pub(crate) const DISCARD_PORT: u16 = 9;
const NOBODYS_ADDRESSES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(198, 18, 0, 1)), IpAddr::V4(Ipv4Addr::new(198, 18, 0, 2))];

/// What the end of a frame says of it, under any tags and tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Numbered {
    pub stream: u32,
    pub number: u32,
}

impl Numbered {
    const MARK: [u8; 10] = *b"sidestep #";

    pub fn of(frame: &[u8]) -> Option<Self> {
        let (rest, &[a, b, c, d, e, f, g, h]) = frame.split_last_chunk()?;
        let (stream, number) = (u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes([e, f, g, h]));
        rest.ends_with(&Self::MARK).then_some(Self { stream, number })
    }
}

/// What to send.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub source: [u8; 6],
    pub destination: [u8; 6],
    pub vlan: Option<u16>,
    pub flows: u16,
    /// Frames a second.
    pub rate: u32,
    /// Tells its frames from those of other streams.
    pub id: u32,
}

impl Traffic {
    pub fn new(source: [u8; 6], destination: [u8; 6]) -> Self {
        static STREAMS: AtomicU32 = AtomicU32::new(0);
        let id = STREAMS.fetch_add(1, Relaxed);
        Self { source, destination, vlan: None, flows: 64, rate: 5000, id }
    }

    pub fn with_vlan(self, vlan: Option<u16>) -> Self {
        Self { vlan, ..self }
    }

    /// 60 bytes of UDP without a tag, to an address that no host has, so that none answers.
    pub fn frame(&self, number: u32) -> Result<Vec<u8>> {
        self.frame_between(NOBODYS_ADDRESSES, number)
    }

    fn frame_between(&self, addresses: [IpAddr; 2], number: u32) -> Result<Vec<u8>> {
        let headers = match addresses {
            [IpAddr::V4(from), IpAddr::V4(to)] => IpHeaders::Ipv4(
                Ipv4Header::new(0, 64, IpNumber::UDP, from.octets(), to.octets())?,
                Default::default(),
            ),
            [IpAddr::V6(from), IpAddr::V6(to)] => {
                let (source, destination) = (from.octets(), to.octets());
                let header =
                    Ipv6Header { hop_limit: 64, source, destination, ..Ipv6Header::default() };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => bail!("{addresses:?} are not of one family"),
        };
        let ethernet = PacketBuilder::ethernet2(self.source, self.destination);
        let ip = match self.vlan {
            Some(vlan) => ethernet.single_vlan(VlanId::try_new(vlan)?).ip(headers),
            None => ethernet.ip(headers),
        };
        let payload = [&Numbered::MARK[..], &self.id.to_be_bytes(), &number.to_be_bytes()].concat();
        let mut frame = Vec::new();
        ip.udp(60_000 + self.flow(number), DISCARD_PORT).write(&mut frame, &payload)?;
        Ok(frame)
    }

    fn flow(&self, number: u32) -> u16 {
        (number % u32::from(self.flows)) as u16
    }

    /// The frame's number, if it is one of these.
    pub fn number(&self, frame: &[u8]) -> Option<u32> {
        Numbered::of(frame).filter(|mark| mark.stream == self.id).map(|mark| mark.number)
    }

    /// Accounts for the first `sent` frames, from what a host received.
    pub fn tally<'a>(&self, sent: u32, received: impl Iterator<Item = &'a Frame>) -> Tally {
        let mut tally = Tally { sent, ..Tally::default() };
        let (mut seen, mut latest, mut last_time) = (HashSet::new(), HashMap::new(), None);
        for frame in received {
            let Some(number) = self.number(&frame.bytes).filter(|&number| number < sent) else {
                continue;
            };
            if !seen.insert(number) {
                tally.duplicated += 1;
                continue;
            }
            let latest = latest.entry(self.flow(number)).or_insert(number);
            tally.reordered += u32::from(number < *latest);
            *latest = number.max(*latest);
            let gap =
                frame.time.saturating_sub(last_time.replace(frame.time).unwrap_or(frame.time));
            tally.longest_gap_ms = tally.longest_gap_ms.max(gap.as_micros() as f64 / 1000.0);
        }
        tally.lost = sent - seen.len() as u32;
        tally.lost_ms = f64::from(tally.lost) * 1000.0 / f64::from(self.rate);
        tally
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    pub sent: u32,
    pub lost: u32,
    /// How long it took to send as many frames as were lost.
    pub lost_ms: f64,
    pub duplicated: u32,
    /// Overtaken by a later frame of the same flow.
    pub reordered: u32,
    /// Between two arrivals. It includes any pause of the sender's.
    pub longest_gap_ms: f64,
}

/// Frames on their way from one host to another.
pub struct Stream {
    pub traffic: Traffic,
    /// At the receiving host.
    pub capture: Capture,
    progress: Arc<Progress>,
    sender: Option<JoinHandle<Result<()>>>,
    /// Keeps the receiving host from answering with ICMP errors, which would quote the frames.
    pub(crate) sink: Option<UdpSocket>,
}

#[derive(Default)]
struct Progress {
    sent: AtomicU32,
    stop: AtomicBool,
}

impl Stream {
    pub fn between(from: &Host, to: &Host) -> Result<Self> {
        Self::start(Traffic::new(from.mac, to.mac), from, to)
    }

    /// Keeps a host known. A silent one is forgotten at a cut, and flooded frames are not rerouted.
    pub fn chatter(from: &Host, to: &Host) -> Result<Self> {
        Self::start(Traffic { rate: 200, ..Traffic::new(from.mac, to.mac) }, from, to)
    }

    pub fn start(traffic: Traffic, from: &Host, to: &Host) -> Result<Self> {
        Self::start_between(traffic, NOBODYS_ADDRESSES, from, to)
    }

    pub(crate) fn start_between(
        traffic: Traffic,
        addresses: [IpAddr; 2],
        from: &Host,
        to: &Host,
    ) -> Result<Self> {
        let (capture, tap, progress) = (to.capture()?, from.tap()?, Arc::new(Progress::default()));
        let shared = progress.clone();
        let sender = Some(thread::spawn(move || send(traffic, addresses, &tap, &shared)));
        Ok(Self { traffic, capture, progress, sender, sink: None })
    }

    pub fn sent(&self) -> u32 {
        self.progress.sent.load(Relaxed)
    }

    /// Lets so many more frames go out.
    pub fn run_for(&self, frames: u32) -> Result<()> {
        let goal = self.sent() + frames;
        wait_until("the stream to be sent", || Ok(self.sent() >= goal))
    }

    /// Accounts for the frames sent so far. The stream goes on until each flow has delivered a
    /// later frame, so that one which is merely slow does not count as lost.
    pub fn tally(&mut self) -> Result<Tally> {
        let (traffic, sent) = (self.traffic, self.sent());
        wait_until("every flow to arrive", || {
            let numbers = self.capture.incoming()?.filter_map(|frame| traffic.number(&frame.bytes));
            let later = numbers.filter(|&number| number >= sent);
            let flows: HashSet<u16> = later.map(|number| traffic.flow(number)).collect();
            Ok(flows.len() == usize::from(traffic.flows))
        })?;
        Ok(traffic.tally(sent, self.capture.incoming()?))
    }

    pub fn finish(&mut self) -> Result<Tally> {
        let tally = self.tally();
        self.progress.stop.store(true, Relaxed);
        if let Some(sender) = self.sender.take() {
            sender.join().map_err(|_| anyhow!("the sender panicked"))??;
        }
        tally
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.progress.stop.store(true, Relaxed);
    }
}

fn send(traffic: Traffic, addresses: [IpAddr; 2], tap: &Tap, progress: &Progress) -> Result<()> {
    /// After a longer pause the schedule slips: catching up would be a burst above the rate.
    const MAX_BEHIND: Duration = Duration::from_micros(500);
    let (interval, mut due) = (Duration::from_secs(1) / traffic.rate, Instant::now());
    for number in (0..MAX_FRAMES).take_while(|_| !progress.stop.load(Relaxed)) {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        tap.send(&traffic.frame_between(addresses, number)?)?;
        progress.sent.store(number + 1, Relaxed);
        due = (due + interval).max(Instant::now() - MAX_BEHIND);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tally_counts_loss_repeats_and_overtaking_within_a_flow() {
        let traffic = Traffic { flows: 2, rate: 1000, ..Traffic::new([2; 6], [4; 6]) };
        let arrivals = [(1, 0), (2, 1), (0, 2), (2, 3), (5, 9), (6, 50)];
        let frames = arrivals.map(|(number, time)| Frame {
            bytes: traffic.frame(number).unwrap(),
            time: Duration::from_millis(time),
            outgoing: false,
        });
        assert_eq!(
            traffic.tally(6, frames.iter()),
            Tally {
                sent: 6,
                lost: 2,
                lost_ms: 2.0,
                duplicated: 1,
                reordered: 1,
                longest_gap_ms: 7.0
            }
        );
    }
}
