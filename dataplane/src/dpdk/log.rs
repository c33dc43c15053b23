//! Folds DPDK's log into ours, where it shows at debug level.

use std::{
    ffi::{c_char, c_void},
    slice,
    sync::Mutex,
};

static LAST_ERROR: Mutex<Option<String>> = Mutex::new(None);

pub(super) fn capture() {
    // SAFETY: `write` has the signature of a stdio cookie function. On failure the log stays on
    // stderr, which does no harm.
    unsafe { dpdk_sys::sidestep_log_to(Some(write)) };
}

/// DPDK's last complaint, which usually says more than its errno.
pub(super) fn take_last_error() -> Option<String> {
    LAST_ERROR.lock().ok()?.take()
}

unsafe extern "C" fn write(_: *mut c_void, text: *const c_char, length: usize) -> isize {
    // SAFETY: stdio passes `length` readable bytes.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(text.cast(), length) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!(target: "dpdk", "{line}");
        if let Ok(mut last) = LAST_ERROR.lock() {
            *last = Some(line.to_owned());
        }
    }
    length.cast_signed()
}
