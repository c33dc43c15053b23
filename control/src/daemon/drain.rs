//! Draining a PE for maintenance. A file beside the socket keeps it drained across a restart.

use std::{fs, io, path::PathBuf};

use super::{mode::Event, pe::Pe};
use crate::{config::Config, evpn::Engine};

pub(crate) fn marker(config: &Config) -> PathBuf {
    config.node.socket.with_added_extension("drained")
}

impl Pe {
    pub fn has_handed_over(&self) -> bool {
        self.plane.engine().is_none_or(|engine| engine.has_handed_over())
    }

    pub fn drain(&mut self, drained: bool, force: bool) -> Result<String, String> {
        if drained
            && !force
            && let Some(objection) = self.plane.engine().and_then(Engine::objection_to_drain)
        {
            return Err(format!("{objection}, or add --force"));
        }
        let path = marker(&self.config);
        match if drained { fs::write(&path, "") } else { fs::remove_file(&path) } {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(format!("cannot change {}: {error}", path.display()));
            }
            _ => tracing::info!(
                event = "drain",
                "{}",
                if drained { "draining" } else { "undrained" }
            ),
        }
        self.handle(Event::Drain(drained));
        Ok(if drained { "drained" } else { "undrained" }.into())
    }
}
