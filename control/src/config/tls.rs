//! The certificates for mutual TLS between a PE and `sidestep route-server`.

use std::{
    error::Error as _,
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use serde::Deserialize;
use toml::Spanned;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

use super::{
    route_client::Address,
    source::{Fault, require},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Files {
    certificate: Spanned<PathBuf>,
    key: Spanned<PathBuf>,
    ca: Spanned<PathBuf>,
}

/// The contents of the three PEM files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tls {
    certificate: Vec<u8>,
    key: Vec<u8>,
    /// The CA that must have signed the other side's certificate.
    ca: Vec<u8>,
}

impl Tls {
    fn identity(&self) -> Identity {
        Identity::from_pem(&self.certificate, &self.key)
    }

    pub fn for_server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity())
            .client_ca_root(Certificate::from_pem(&self.ca))
    }

    /// `server` is a name or an address that the server's certificate must have.
    pub fn for_client(&self, server: String) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().identity(self.identity());
        config.ca_certificate(Certificate::from_pem(&self.ca)).domain_name(server)
    }
}

/// Reads the files, and requires them for TCP beyond loopback. `at` is the address's place in the
/// config, and `table` the name of the files' table, for messages.
pub(super) fn check(
    files: Option<&Spanned<Files>>,
    (address, at): (&Address, Range<usize>),
    table: &str,
    folder: &Path,
) -> Result<Option<Tls>, Fault> {
    let Some(files) = files else {
        return match address {
            Address::Tcp(tcp) if !tcp.ip().to_canonical().is_loopback() => Err(Fault::within(
                at,
                format!(
                    "TCP beyond loopback needs mutual TLS: add {table} with `certificate`, `key` and `ca`"
                ),
            )),
            _ => Ok(None),
        };
    };
    require!(matches!(address, Address::Tcp(_)), files, "{table} is for TCP: remove it");
    let read = |path: &Spanned<PathBuf>, label: &str| {
        let whole = folder.join(path.as_ref());
        let name = whole.display();
        require!(whole.is_file(), path, "there is no file {name}");
        let bytes = fs::read(&whole)
            .map_err(|error| Fault::at(path, format!("cannot read {name}: {error}")))?;
        let has_it = String::from_utf8_lossy(&bytes).contains(&format!("{label}-----"));
        require!(has_it, path, "{name} has no {label} in PEM form");
        Ok(bytes)
    };
    let Files { certificate, key, ca } = files.as_ref();
    let tls = Tls {
        certificate: read(certificate, "CERTIFICATE")?,
        key: read(key, "PRIVATE KEY")?,
        ca: read(ca, "CERTIFICATE")?,
    };
    Server::builder().tls_config(tls.for_server()).map_err(|error| {
        let cause = error.source().map_or(error.to_string(), ToString::to_string);
        Fault::at(files, format!("these are no certificate, its unencrypted key and a CA: {cause}"))
    })?;
    Ok(Some(tls))
}
