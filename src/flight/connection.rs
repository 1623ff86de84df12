//! Keeps each client's settings and last report for exactly as long as its connection lives.
//!
//! Tonic asks a connection once for its `ConnectInfo`, and attaches a clone of that to each
//! request. [`Connection`] supplies a [`ConnectionState`] there, so the server needs no table of
//! sessions, and nothing has to expire.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::Request;
use tonic::transport::server::{Connected, TlsConnectInfo};

use super::auth::ClientName;
use super::settings::{self, Settings};
use super::views::Views;
use crate::Report;

/// Returns the connections of `listener` as a stream for tonic's `serve_with_incoming`.
///
/// Each connection keeps its client's `SET skyline.*` values, session options and last report. The
/// service also works on other connections, but clients must then send their settings as headers.
///
/// Let tonic shut down gracefully. If the runtime is dropped in the middle of a result, HTTP/2 may
/// reset that stream with `CANCEL`, which pyarrow raises as a `KeyboardInterrupt`.
pub fn accept(
    listener: TcpListener,
) -> impl Stream<Item = io::Result<impl AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static>>
+ Send {
    accept_with(listener, None)
}

/// Like [`accept`], but once `owner` has been dropped, the connections send nothing more.
///
/// A runtime that shuts down at once then sends no `CANCEL`, in whatever order it drops its tasks.
/// A connection that only closes gives `UNAVAILABLE`, which clients know to retry.
pub(crate) fn accept_with(
    listener: TcpListener,
    owner: Option<Weak<()>>,
) -> impl Stream<Item = io::Result<impl AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static>>
+ Send {
    futures::stream::unfold((listener, owner), |(listener, owner)| async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // Without `TCP_NODELAY`, a small reply may wait 40 ms for an acknowledgement.
                    let _ = stream.set_nodelay(true);
                    let connection = Connection {
                        stream,
                        peer,
                        owner: owner.clone(),
                    };
                    return Some((Ok(connection), (listener, owner)));
                }
                // The likely cause is a temporary lack of file descriptors, so wait and try again.
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    })
}

/// What the server knows of the client that makes a call. Clones share the connection's settings
/// and last report.
#[derive(Clone, Default)]
pub(super) struct ClientState {
    pub peer: Option<SocketAddr>,
    pub name: ClientName,
    /// The settings that the connection holds. This is `None` if the connection did not come from
    /// [`accept`], in which case nothing outlives a call.
    settings: Option<Arc<Mutex<Settings>>>,
    /// The connection's temporary views. This is `None` when `settings` is.
    pub views: Option<Arc<Mutex<Views>>>,
    /// The latest report of this connection's queries, which `skyline_report()` returns.
    pub last_report: Arc<Mutex<Option<Report>>>,
    /// The settings that came in the headers and cookies of the current call.
    of_call: Settings,
}

impl ClientState {
    /// Returns the state of the connection that `request` came on, with the request's own settings.
    pub fn of<T>(request: &Request<T>) -> Self {
        let extensions = request.extensions();
        let over_tls = || {
            extensions
                .get::<TlsConnectInfo<ConnectionState>>()
                .map(TlsConnectInfo::get_ref)
        };
        let name = extensions.get::<ClientName>().cloned().unwrap_or_default();
        let connection = extensions.get::<ConnectionState>().or_else(over_tls);
        let mut client = connection.map_or_else(Self::default, |state| state.client(&name));
        client.name = name;
        client.peer = client.peer.or_else(|| request.remote_addr());
        client.of_call = settings::of_call(request.metadata());
        client
    }

    /// Stores a setting in the connection, or removes it if `value` is `None`. Returns false if the
    /// connection cannot hold settings.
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

    /// Drops the connection's settings and its last report.
    pub fn forget(&self) {
        if let Some(settings) = &self.settings {
            settings.lock().clear();
        }
        self.last_report.lock().take();
    }

    /// Returns the settings in force. Those of the call override those of the connection.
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

/// The state of each client that has called on one connection.
///
/// A proxy, or a process with several clients, may send calls with different tokens on the same
/// connection. Those clients must not see each other's settings, views and reports.
#[derive(Clone)]
struct ConnectionState {
    /// The address of the other end.
    peer: SocketAddr,
    clients: Arc<Mutex<HashMap<ClientName, ClientState>>>,
}

impl ConnectionState {
    /// Returns the state of the client `name`, which starts empty at its first call.
    fn client(&self, name: &ClientName) -> ClientState {
        let new = || ClientState {
            peer: Some(self.peer),
            settings: Some(Arc::default()),
            views: Some(Arc::default()),
            ..ClientState::default()
        };
        let mut clients = self.clients.lock();
        clients.entry(name.clone()).or_insert_with(new).clone()
    }
}

/// A TCP stream that gives tonic a new [`ConnectionState`].
struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
    /// See [`accept_with`].
    owner: Option<Weak<()>>,
}

impl Connected for Connection {
    type ConnectInfo = ConnectionState;

    fn connect_info(&self) -> ConnectionState {
        ConnectionState {
            peer: self.peer,
            clients: Arc::default(),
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
        if (self.owner.as_ref()).is_some_and(|owner| owner.strong_count() == 0) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
