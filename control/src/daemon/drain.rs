//! Draining a PE for maintenance. A file beside the socket keeps it drained across a restart.

use std::{fs, io, path::PathBuf};

use super::pe::Pe;
use crate::{api::ManagedPe, config::Config, event::Event, evpn::Engine};

pub(crate) fn marker(config: &Config) -> PathBuf {
    config.node.socket.with_added_extension("drained")
}

pub(super) fn set_drained(pe: &mut Pe, drained: bool, force: bool) -> Result<String, String> {
    if drained
        && !force
        && let Some(objection) = pe.mode.engine().and_then(Engine::why_drain_is_unsafe)
    {
        return Err(format!("{objection}, or add --force"));
    }
    let path = marker(&pe.config);
    match if drained { fs::write(&path, "") } else { fs::remove_file(&path) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            return Err(format!("cannot change {}: {error}", path.display()));
        }
        _ => tracing::info!(event = "drain", "{}", if drained { "draining" } else { "undrained" }),
    }
    pe.handle(Event::Drain(drained));
    Ok(if drained { "drained" } else { "undrained" }.into())
}
