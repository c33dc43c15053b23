//! A scripted LACP partner, which shares no code with the PE's.

use std::{
    sync::mpsc::{self, RecvTimeoutError, Sender},
    thread,
    time::Duration,
};

use anyhow::Result;
use sidestep_lab::Site;

use crate::lone::Link;

/// To the slow protocols' address, from the partner.
pub const HEADER: [u8; 14] = [1, 0x80, 0xc2, 0, 0, 2, 2, 0xce, 0, 0, 0, 0xaa, 0x88, 0x09];
const SYNCHRONIZATION: u8 = 0x08;

#[derive(Clone, Copy, PartialEq)]
pub enum Script {
    /// Collects and distributes whenever the PE is in sync.
    Willing,
    OutOfSync,
    Silent,
}

/// It ends when dropped.
pub struct Partner(Sender<Script>);

impl Partner {
    pub fn start(site: &Site, link: &str) -> Result<Self> {
        let (mut link, (sender, scripts)) = (Link::open(site, link)?, mpsc::channel());
        thread::spawn(move || {
            let mut script = Script::Willing;
            loop {
                match scripts.recv_timeout(Duration::from_millis(50)) {
                    Ok(next) => script = next,
                    Err(RecvTimeoutError::Timeout) => _ = answer(&mut link, script),
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
        });
        Ok(Self(sender))
    }

    pub fn follow(&self, script: Script) {
        self.0.send(script).unwrap();
    }
}

/// The actor's fields in the PE's latest LACPDU. The last is its state.
fn heard(link: &mut Link) -> Result<Option<[u8; 15]>> {
    let mut frames = link.capture.frames()?.iter().rev();
    let latest = frames.find(|it| !it.outgoing && it.bytes[12..15] == [0x88, 0x09, 1]);
    Ok(latest.map(|frame| frame.bytes[18..33].try_into().unwrap()))
}

pub fn is_in_sync(link: &mut Link) -> Result<Option<bool>> {
    Ok(heard(link)?.map(|pe| pe[14] & SYNCHRONIZATION != 0))
}

fn answer(link: &mut Link, script: Script) -> Result<()> {
    let Some(pe) = heard(link)? else { return Ok(()) };
    let state = match script {
        Script::Willing if pe[14] & SYNCHRONIZATION != 0 => 0x3f,
        Script::Willing => 0x0f,
        Script::OutOfSync => 0x07,
        Script::Silent => return Ok(()),
    };
    let actor = [0, 1, 2, 0xce, 0, 0, 0, 0xaa, 0, 9, 0, 1, 0, 5, state];
    let parts =
        [&HEADER[..], &[1, 1, 1, 20], &actor, &[0, 0, 0, 2, 20], &pe, &[0, 0, 0, 3, 16], &[0; 66]];
    link.tap.send(&parts.concat())
}
