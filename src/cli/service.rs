//! Helpers for the long-running subcommands `serve`, `scheduler` and `executor`: parsing an
//! address, starting the log, and waiting for signals.

use std::io::IsTerminal;
use std::net::{SocketAddr, ToSocketAddrs};

use datafusion::common::Result;
use tracing_subscriber::EnvFilter;

/// Resolves `HOST:PORT`. A host with both kinds of address, such as `localhost`, gives its IPv4
/// one.
pub(super) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = text
        .to_socket_addrs()
        .map_err(|error| format!("expected HOST:PORT ({error})"))?;
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| "the host has no address".into())
}

/// Starts logging to standard error, filtered by `RUST_LOG` if that is set and else by `default`.
pub(super) fn start_log(default: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr);
    log.with_ansi(std::io::stderr().is_terminal()).init();
}

/// The SIGHUPs that the process gets. From its creation on, they no longer end the process.
#[cfg(feature = "flight")]
pub(super) struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

#[cfg(feature = "flight")]
impl Hangups {
    pub fn try_new() -> Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ))
    }

    /// Waits for a SIGHUP. Any that have arrived since the last call count as one, at once.
    pub async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}

/// Returns a future that resolves at the next SIGTERM or Ctrl-C. On Unix, that includes one which
/// comes before the future is first polled.
pub(super) fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        Ok(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
