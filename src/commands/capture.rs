//! `sidestep capture`

use std::{
    borrow::Cow,
    fs::File,
    io::{self, IsTerminal, Write},
    ops::ControlFlow,
    path::PathBuf,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
        },
    },
};
use sidestep_control::api::{self, CapturedFrame};

use super::options::Socket;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The port to capture, in both directions; all of them if it is left out
    port: Option<String>,
    /// Only packets that are dropped, each with its reason as a comment
    #[arg(long)]
    drops: bool,
    /// Stop after so many packets
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The pcapng file to write; standard output by default
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Show the packets in Wireshark as they come
    #[arg(long, conflicts_with = "write")]
    wireshark: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn main(arguments: Arguments) -> Result<()> {
    // The output is opened only once the PE has agreed, so that a mistake empties no file and opens
    // no window.
    let open = || {
        let (writer, out) = (PcapNgWriter::new(Vec::new())?, sink(&arguments)?);
        let mut file = Pcapng { writer, ports: Vec::new(), out };
        file.flush()?;
        output::say_listening();
        Ok(file)
    };
    let (mut written, mut missed) = (0, 0);
    let Arguments { port, drops, count, socket, .. } = &arguments;
    api::capture(&socket.socket, port.clone(), *drops, open, |file, frame| {
        if missed == 0 && frame.missed > 0 {
            eprintln!("sidestep: packets come faster than they are copied, so some are left out");
        }
        (written, missed) = (written + 1, frame.missed);
        file.write(frame)?;
        Ok(if Some(written) == *count { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })
}

fn sink(arguments: &Arguments) -> Result<Box<dyn Write>> {
    if arguments.wireshark {
        let child = Command::new("wireshark").args(["-k", "-i", "-"]).stdin(Stdio::piped()).spawn();
        return Ok(Box::new(
            child.context("cannot run wireshark: is it installed?")?.stdin.context("no pipe")?,
        ));
    }
    if let Some(path) = arguments.write.as_ref().filter(|path| *path != "-") {
        return Ok(Box::new(
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
        ));
    }
    ensure!(
        !io::stdout().is_terminal(),
        "a capture is not text: add --write FILE or --wireshark, or pipe it"
    );
    Ok(Box::new(io::stdout()))
}

/// Writes each pcapng block whole and at once, so that Ctrl-C leaves a valid file.
struct Pcapng {
    writer: PcapNgWriter<Vec<u8>>,
    ports: Vec<String>,
    out: Box<dyn Write>,
}

impl Pcapng {
    fn write(&mut self, frame: CapturedFrame) -> Result<()> {
        const NANOSECONDS: u8 = 9;
        let interface =
            self.ports.iter().position(|port| *port == frame.port).unwrap_or(self.ports.len());
        if interface == self.ports.len() {
            let name = InterfaceDescriptionOption::IfName(Cow::Borrowed(&frame.port));
            let options = vec![name, InterfaceDescriptionOption::IfTsResol(NANOSECONDS)];
            self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: 0,
                options,
            })?;
            self.ports.push(frame.port.clone());
        }
        let mut options = vec![EnhancedPacketOption::Flags(if frame.outgoing { 2 } else { 1 })];
        options.extend(
            frame
                .drop_reason
                .map(|reason| EnhancedPacketOption::Comment(format!("dropped: {reason}").into())),
        );
        self.writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id: interface as u32,
            timestamp: Duration::from_nanos(frame.nanoseconds),
            original_len: frame.bytes.len() as u32,
            data: frame.bytes.into(),
            options,
        })?;
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        let blocks = std::mem::take(self.writer.get_mut());
        output::written(self.out.write_all(&blocks).and_then(|()| self.out.flush()))
    }
}
