//! Safe owners of DPDK's resources.
#![allow(unsafe_code)]

mod device;
mod eal;
mod kernel;
mod log;
mod mbuf;
mod memif;
mod pci;
mod port;
mod queue;

use std::{ffi::CString, io};

pub use device::Device;
pub(crate) use eal::{Eal, register_thread};
pub use mbuf::Pool;
pub use pci::PciAddress;
pub(crate) use port::RING;
pub use port::{Port, PortSettings};
pub use queue::PortQueue;

/// A failure to start, in an operator's words: the cause, then the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// Turns a negative errno into an error that says what was being done.
fn check(code: i32, doing: &str) -> Result<(), Error> {
    let said = log::take_last_error();
    if code >= 0 {
        return Ok(());
    }
    let cause = said.unwrap_or_else(|| io::Error::from_raw_os_error(-code).to_string());
    Err(Error(format!("cannot {doing}: {cause}")))
}

fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error(format!("{text:?} has a NUL character: remove it")))
}

/// Asks the CPU to fetch the cache line that `value` starts in.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch is only a hint, and every x86-64 has it.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) }
}
