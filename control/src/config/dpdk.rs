//! Checks `[dpdk]`: the workers, and the arguments that are passed on to DPDK.

use std::collections::HashSet;

use sidestep_dataplane::worker::Poll;
use toml::Spanned;

use super::{
    Dpdk, file,
    source::{Fault, require},
};

const MAX_WORKERS: usize = 64;

/// The DPDK options that would override Sidestep's own, each with what to do instead.
const REFUSED: [(&[&str], &str); 4] = [
    (&["-l", "-c", "--lcores", "--main-lcore"], "choose the CPUs with `workers`"),
    (&["--no-huge"], "write `hugepages = false`"),
    (&["--proc-type"], "a PE shares its memory with no other process"),
    (&["-h", "--help"], "`dpdk-testpmd --help` lists DPDK's options"),
];

pub(super) fn check(dpdk: &file::Dpdk) -> Result<Dpdk, Fault> {
    let mut workers = vec![1];
    if let Some(cpus) = &dpdk.workers {
        workers = cpus.as_ref().iter().map(|cpu| cpu.0).collect();
        require!(
            (1..=MAX_WORKERS).contains(&workers.len()),
            cpus,
            "list from 1 to {MAX_WORKERS} CPUs"
        );
        let distinct: HashSet<_> = workers.iter().collect();
        require!(
            distinct.len() == workers.len(),
            cpus,
            "a CPU is listed twice: each worker needs its own"
        );
    }
    let poll = dpdk.poll.map_or(Poll::Busy, |poll| poll.0);
    let eal_args = eal_args(&dpdk.eal_args)?;
    Ok(Dpdk { workers, poll, hugepages: dpdk.hugepages.unwrap_or(true), eal_args })
}

/// Returns one word for each argument. An option and its value may be written in one string, as
/// they are when copied from a command line.
fn eal_args(written: &[Spanned<String>]) -> Result<Vec<String>, Fault> {
    let mut words = Vec::new();
    for argument in written {
        let text = argument.as_ref().trim();
        require!(
            !text.is_empty() && !text.contains('\0'),
            argument,
            "this is no argument for DPDK"
        );
        let is_option = text.starts_with('-');
        require!(is_option || !words.is_empty(), argument, "an option of DPDK starts with a dash");
        if !is_option {
            words.push(text.to_owned());
            continue;
        }
        for word in text.split_whitespace() {
            // A short option's value may follow it at once, as in "-l0-3".
            let is_long = word.starts_with("--");
            let option = if is_long { word.split('=').next() } else { word.get(..2) };
            let refused = REFUSED
                .iter()
                .find(|(names, _)| option.is_some_and(|option| names.contains(&option)));
            if let Some((_, cure)) = refused {
                return Err(Fault::at(argument, format!("remove {word}: {cure}")));
            }
            words.push(word.to_owned());
        }
    }
    Ok(words)
}
