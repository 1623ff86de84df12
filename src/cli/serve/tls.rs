//! Serves TLS with a certificate that can be replaced while the server runs, which tonic's own TLS
//! does not allow.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_rustls::server::TlsStream;

use super::files::ConfigFile;

/// The time after which a connection that has not finished its handshake is closed.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);

/// The server's certificate and key.
pub(super) struct Tls {
    certificate: ConfigFile,
    key: ConfigFile,
    /// The acceptor that was made from the last files that were valid.
    acceptor: Mutex<TlsAcceptor>,
}

impl Tls {
    pub fn try_new(certificate: ConfigFile, key: ConfigFile) -> Result<Self> {
        Ok(Self {
            acceptor: Mutex::new(acceptor(&certificate, &key)?),
            certificate,
            key,
        })
    }

    /// Reads the files again, for the connections that are made from now on.
    pub fn reload(&self) -> Result<()> {
        *self.acceptor.lock() = acceptor(&self.certificate, &self.key)?;
        Ok(())
    }

    /// Returns those of `connections` that complete a handshake. All handshakes run at once, so a
    /// silent peer delays no other.
    pub fn accept<T: AsyncRead + AsyncWrite + Unpin>(
        self: Arc<Self>,
        connections: impl Stream<Item = io::Result<T>>,
    ) -> impl Stream<Item = io::Result<TlsStream<T>>> {
        let handshakes =
            connections.map(move |connection| {
                let acceptor = self.acceptor.lock().clone();
                async move {
                    tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(connection?)).await?
                }
            });
        let finished = handshakes.buffer_unordered(usize::MAX);
        finished.filter_map(|connection: io::Result<TlsStream<T>>| {
            if let Err(error) = &connection {
                tracing::debug!(%error, "a TLS handshake failed");
            }
            std::future::ready(connection.ok().map(Ok))
        })
    }
}

fn acceptor(certificate: &ConfigFile, key: &ConfigFile) -> Result<TlsAcceptor> {
    let invalid = |cause: &str| {
        exec_datafusion_err!("cannot serve TLS with {certificate} and {key}: {cause}")
    };
    // The errors of the PEM parser are left out, because they may quote a line of the key.
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(certificate.secret_text()?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| invalid("the first is not a PEM certificate chain"))?;
    let secret = PrivateKeyDer::from_pem_slice(key.secret_text()?.as_bytes())
        .map_err(|_| invalid("the second is not a PEM private key without a password"))?;

    // Rustls prefers another provider, but ring is the one that the stores' clients are built with.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| (builder.with_no_client_auth()).with_single_cert(chain, secret));
    let mut config = config.map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => invalid("the key is not that of the certificate"),
        other => invalid(&other.to_string()),
    })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}
