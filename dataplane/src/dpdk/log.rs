//! Passes DPDK's log on to ours at debug level, and searches it for the cause of a failure.

use std::{
    cell::RefCell,
    collections::VecDeque,
    ffi::{c_char, c_void},
    io, slice,
};

/// Enough for the probes of many NICs.
const KEPT_LINES: usize = 512;
/// Several lines are shown, since a driver may log the cause before or after the step that failed.
const SHOWN_LINES: usize = 3;

/// Lines that never name a cause: DPDK's upper layers add them to any failure, or log them on a
/// healthy machine.
const GENERIC: [&str; 12] = [
    "cannot be used",
    "probe failed",
    "Cannot probe devices",
    "Driver cannot attach the device",
    "Failed to attach device",
    "failed to initialize",
    "hugepages reported",
    "legacy callbacks",
    "legacy socket",
    "mp action callback",
    "Ask a virtual area",
    "error on port",
];

thread_local! {
    /// Kept for each thread. A driver logs on the thread that called it, so one port's error is
    /// never blamed on another.
    static LINES: RefCell<VecDeque<String>> = const { RefCell::new(VecDeque::new()) };
}

pub(super) fn capture() {
    // SAFETY: `write` has the signature of a stdio cookie function. On failure the log stays on
    // stderr, which does no harm.
    unsafe { dpdk_sys::sidestep_log_to(Some(write)) };
}

/// The warnings and errors that DPDK has logged on this thread since the last call.
pub(super) fn take_lines() -> Vec<String> {
    LINES.take().into()
}

/// If `code` is a negative errno, returns why the call failed. The log usually says more than the
/// errno.
pub(super) fn explain(code: i32) -> Option<String> {
    let lines = take_lines();
    let errno = || io::Error::from_raw_os_error(-code).to_string();
    (code < 0).then(|| cause(&lines).unwrap_or_else(errno))
}

pub(super) fn cause(lines: &[String]) -> Option<String> {
    let is_telling = |line: &&String| !GENERIC.iter().any(|words| line.contains(words));
    let mut telling: Vec<_> = lines.iter().filter(is_telling).cloned().collect();
    telling.drain(..telling.len().saturating_sub(SHOWN_LINES));
    if telling.is_empty() { lines.last().cloned() } else { Some(telling.join("; ")) }
}

/// Finds the cause of one NIC's failure in the log of all probes. Each failure ends with a line
/// that names its NIC.
pub(super) fn probe_failure(lines: &[String], nic: &str) -> Option<String> {
    let mut failures = lines.split_inclusive(|line| line.contains("cannot be used"));
    failures.find(|lines| lines.last().is_some_and(|line| line.contains(nic))).and_then(cause)
}

pub(super) fn cure_for(cause: &str) -> Option<&'static str> {
    let cures = [
        ("DDP package", "install Intel's ice.pkg in /lib/firmware/intel/ice/ddp"),
        ("Unsupported SFP", "fit a module that the NIC's maker supports"),
        ("Address already in use", "give it a socket that no running process or other file has"),
        ("Invalid socket directory", "give `socket` an absolute path in a folder that exists"),
    ];
    cures.into_iter().find(|(words, _)| cause.contains(words)).map(|(_, cure)| cure)
}

unsafe extern "C" fn write(_: *mut c_void, text: *const c_char, length: usize) -> isize {
    // SAFETY: stdio passes `length` readable bytes.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(text.cast(), length) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!(target: "dpdk", "{line}");
        let _ = LINES.try_with(|lines| {
            let mut lines = lines.borrow_mut();
            if lines.len() == KEPT_LINES {
                lines.pop_front();
            }
            lines.push_back(line.to_owned());
        });
    }
    length.cast_signed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_nic_that_fails_its_probe_gets_its_own_cause_and_cure() {
        let lines = [
            "EAL: No free 1048576 kB hugepages reported on node 0",
            "ice_load_pkg(): failed to search file path",
            "ice_dev_init(): Failed to load the DDP package",
            "EAL: Requested device 0000:3b:00.0 cannot be used",
            "eth_ixgbe_dev_init(): Unsupported SFP+ Module",
            "eth_ixgbe_dev_init(): Hardware Initialization Failure: -19",
            "EAL: Requested device 0000:5e:00.0 cannot be used",
            "EAL: Requested device 0000:af:00.0 cannot be used",
            "EAL: Bus (pci) probe failed.",
        ]
        .map(String::from);
        let failure = |nic| probe_failure(&lines, nic);
        assert_eq!(failure("0000:3b:00.0"), Some(lines[1..3].join("; ")));
        assert_eq!(failure("0000:5e:00.0"), Some(lines[4..6].join("; ")));
        assert_eq!(failure("0000:af:00.0").as_ref(), Some(&lines[7]));
        assert_eq!(failure("0000:d8:00.0"), None);
        assert!(cure_for(&failure("0000:3b:00.0").unwrap()).unwrap().contains("ice.pkg"));
    }
}
