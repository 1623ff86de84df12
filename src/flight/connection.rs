//! A client's own state, which lives exactly as long as its connection.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::Request;
use tonic::transport::server::{Connected, TlsConnectInfo};

use super::settings::{self, Settings};
use crate::Report;

/// A listener's connections, for tonic's `serve_with_incoming`.
///
/// Each carries its client's `SET skyline.*`, session options and last report. On other connections
/// the service works too, but clients have to send their settings as headers.
pub fn accept(
    listener: TcpListener,
) -> impl Stream<Item = io::Result<impl AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static>>
+ Send {
    futures::stream::unfold(listener, |listener| async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // Without this, a small reply may wait 40 ms for an acknowledgement.
                    let _ = stream.set_nodelay(true);
                    return Some((Ok(Connection { stream, peer }), listener));
                }
                // Out of file descriptors, most likely, which passes.
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    })
}

#[derive(Clone, Default)]
pub(super) struct Client {
    pub peer: Option<SocketAddr>,
    /// `None` where nothing outlives a call.
    settings: Option<Arc<Mutex<Settings>>>,
    pub last_report: Arc<Mutex<Option<Report>>>,
    of_call: Settings,
}

impl Client {
    pub fn of<T>(request: &Request<T>) -> Self {
        let extensions = request.extensions();
        let over_tls = || {
            extensions
                .get::<TlsConnectInfo<Self>>()
                .map(TlsConnectInfo::get_ref)
        };
        let mut client = extensions
            .get::<Self>()
            .or_else(over_tls)
            .cloned()
            .unwrap_or_default();
        client.peer = client.peer.or_else(|| request.remote_addr());
        client.of_call = settings::of_call(request.metadata());
        client
    }

    /// Sets or unsets a setting of the connection. Returns false where nothing outlives a call.
    pub fn keep(&self, name: &str, value: Option<String>) -> bool {
        let Some(settings) = &self.settings else {
            return false;
        };
        match value {
            Some(value) => settings.lock().insert(name.into(), value),
            None => settings.lock().remove(name),
        };
        true
    }

    /// Drops all that the connection holds.
    pub fn forget(&self) {
        if let Some(settings) = &self.settings {
            settings.lock().clear();
        }
        self.last_report.lock().take();
    }

    /// What came with the call wins over what the connection holds.
    pub fn current_settings(&self) -> Settings {
        let mut settings = self
            .settings
            .as_ref()
            .map(|set| set.lock().clone())
            .unwrap_or_default();
        settings.extend(self.of_call.clone());
        settings
    }
}

struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
}

impl Connected for Connection {
    type ConnectInfo = Client;

    fn connect_info(&self) -> Client {
        Client {
            peer: Some(self.peer),
            settings: Some(Arc::default()),
            ..Client::default()
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, bytes)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
