//! What a daemon needs from the system: systemd's notifications, its socket file, and a thread for
//! I/O.

pub(crate) mod notify;
pub(crate) mod socket;

use crate::Error;

pub(crate) fn cannot_start(error: std::io::Error) -> Error {
    Error(format!("cannot start: {error}"))
}

/// Starts the one thread that does all gRPC, BGP and metrics I/O.
pub(crate) fn io_runtime() -> Result<tokio::runtime::Runtime, Error> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("grpc").enable_all().build().map_err(cannot_start)
}
