//! DPDK's Environment Abstraction Layer, started once per process.

use std::{ffi::c_char, fs, io};

use nix::sys::signal::{SigHandler, Signal, signal};

use super::{Error, PciAddress, c_string, check, log};

/// Proof that the EAL runs. It is never cleaned up, so its memory outlives every mbuf.
pub(crate) struct Eal {
    /// What DPDK logged while it started, which is when it probes the NICs.
    pub(super) log: Vec<String>,
}

impl Eal {
    /// Starts DPDK. Its own threads, and the caller, will run on `cpus`. `extra` holds the
    /// operator's `eal_args`.
    pub(crate) fn init(
        cpus: &[usize],
        nics: &[PciAddress],
        hugepages: bool,
        memory_bytes: usize,
        extra: &[String],
    ) -> Result<Self, Error> {
        let megabytes = memory_bytes.div_ceil(1 << 20);
        let cpus: Vec<String> = cpus.iter().map(usize::to_string).collect();
        let mut arguments: Vec<String> =
            ["sidestep", "--no-telemetry", "--log-level=*:warning"].map(String::from).into();
        arguments.push(format!("--lcores=0@({})", cpus.join(",")));
        // With or without hugepages, no file is shared with another DPDK process.
        if hugepages {
            require_hugepages(megabytes)?;
            arguments.push("--in-memory".into());
        } else {
            arguments.extend(["--no-huge".into(), "--no-shconf".into(), format!("-m{megabytes}")]);
        }
        // The operator may allow a NIC for a virtual device to use, such as a member of a bond.
        let allows = |word: &String| word.starts_with("-a") || word.starts_with("--allow");
        if nics.is_empty() && !extra.iter().any(allows) {
            arguments.push("--no-pci".into());
        }
        arguments.extend(nics.iter().map(|nic| format!("--allow={nic}")));
        arguments.extend_from_slice(extra);

        // The TAP driver queues a signal per frame. When that queue overflows the kernel sends
        // SIGIO instead, which would end the process.
        // SAFETY: ignoring a signal installs no handler.
        let _ = unsafe { signal(Signal::SIGIO, SigHandler::SigIgn) };
        log::capture();

        // DPDK keeps pointers into its arguments, so they are never freed.
        let argv: Result<Vec<*mut c_char>, Error> =
            arguments.iter().map(|argument| Ok(c_string(argument)?.into_raw())).collect();
        let mut argv = argv?;
        argv.push(std::ptr::null_mut());
        // SAFETY: `argv` holds that many C strings. DPDK itself refuses a second call.
        let (taken, errno) = unsafe {
            let taken = dpdk_sys::rte_eal_init(arguments.len() as i32, argv.leak().as_mut_ptr());
            (taken, dpdk_sys::sidestep_errno())
        };
        let log = log::take_lines();
        let cause = match usize::try_from(taken) {
            Ok(taken) if taken + 1 >= arguments.len() => return Ok(Self { log }),
            Ok(_) => "it was given a word that is neither an option nor an option's value".into(),
            Err(_) => log::cause(&log).unwrap_or(io::Error::from_raw_os_error(errno).to_string()),
        };
        let own_cure = (!extra.is_empty()).then_some("check `eal_args`, or --eal-arg");
        let cure = log::cure_for(&cause).or(own_cure).map(|cure| format!("; {cure}"));
        Err(Error(format!("cannot start DPDK: {cause}{}", cure.unwrap_or_default())))
    }
}

/// Gives the calling thread its own mbuf caches.
pub(crate) fn register_thread() -> Result<(), Error> {
    // SAFETY: any thread may call it; before the EAL runs it returns an error.
    check(unsafe { dpdk_sys::rte_thread_register() }, "register a worker with DPDK")
}

fn require_hugepages(megabytes: usize) -> Result<(), Error> {
    let free_megabytes = |size: fs::DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kilobytes: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let free = fs::read_to_string(size.path().join("free_hugepages")).ok()?;
        Some(free.trim().parse::<usize>().ok()? * kilobytes / 1024)
    };
    let sizes = fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten();
    let free: usize = sizes.filter_map(free_megabytes).sum();
    if free >= megabytes {
        return Ok(());
    }
    Err(Error(format!(
        "{megabytes} MB of hugepages are needed and {free} MB are free: reserve them with \
         `dpdk-hugepages.py -p 2M --setup {}M`, or do without: `hugepages = false` under [dpdk], \
         or --no-hugepages",
        megabytes.next_power_of_two()
    )))
}
