//! `skyline serve`: runs the `--init` scripts, and then serves their tables over Arrow Flight SQL.
//!
//! This file has the flags, the start and the shutdown. The service itself is in `flight`.
//!
//! ```text
//! --listen ──> tls ──┬──> health
//!                    └──> router ──> the service of the latest load
//!                                      ▲
//! SIGHUP ──> reload ──> tokens, tls, init (with names) ──> retry, for what could not be opened
//! ```

mod files;
mod init;
mod metrics;
mod names;
mod reload;
mod retry;
mod router;
mod tls;
mod tokens;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::server::NamedService;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::files::ConfigFile;
use self::init::InitScripts;
use self::metrics::ServerMetrics;
use self::reload::Reloader;
use self::router::FlightRouter;
use self::tls::Tls;
use super::engine::EngineFlags;
use super::service::{Hangups, parse_address, start_log, stop_signal};
use super::units::parse_duration;
use crate::flight::{self, FlightOptions, SkylineFlightService, Token};

/// The interval and timeout of HTTP/2 pings. A peer that vanishes without closing its connection is
/// noticed within twice this time.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// The time that connections get to close in good order after the last query. One that is silent
/// would never do so.
const CLOSING_TIME: Duration = Duration::from_secs(2);
/// The services whose health a probe can ask for. The empty name stands for the whole server.
const PROBED_SERVICES: [&str; 2] = ["", FlightRouter::NAME];

#[derive(clap::Args)]
#[command(
    after_help = "Set SKYLINE_TOKEN to require that token of every call. SIGHUP reloads all files."
)]
pub(super) struct ServeOptions {
    /// Port 0 takes any free port, and logs it
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:32010", value_parser = parse_address)]
    listen: SocketAddr,

    /// SQL that registers the tables. Clients can read nothing else. Repeatable
    #[arg(long, value_name = "FILE")]
    init: Vec<PathBuf>,

    /// Admits the clients of this file, which has a line name:token for each
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,

    /// Allows listening beyond loopback without any token
    #[arg(long)]
    allow_anonymous: bool,

    /// A PEM certificate chain, to serve TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Serves Prometheus' metrics at /metrics, without a token or TLS
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    metrics_listen: Option<SocketAddr>,

    /// The longest that --init waits for a table to open. It is then opened in the background
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    open_timeout: Duration,

    /// The longest that running queries may go on after SIGTERM [default: the query timeout]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    shutdown_timeout: Option<Duration>,

    /// The longest that a query may take, the sending of its rows included
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_duration)]
    query_timeout: Duration,

    /// Queries beyond this many at once are refused
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..))]
    max_concurrent_queries: u16,

    /// Longer statements are refused
    #[arg(long, value_name = "BYTES", default_value_t = 65_536)]
    max_sql_bytes: usize,
}

/// Serves until a stop signal arrives and the running queries have ended.
pub(super) async fn run(options: ServeOptions, engine: &EngineFlags) -> Result<()> {
    // A SIGHUP that comes during the start is kept, and acted on once the server is up.
    let (for_credentials, for_tables) = (Hangups::try_new()?, Hangups::try_new()?);
    // The Delta kernel logs each error that it returns, which would repeat at every retry.
    start_log("warn,datafusion_skyline=info,delta_kernel=off");
    let token_file = options.tokens.as_deref().map(ConfigFile::open);
    let token_file = token_file.transpose()?;
    let tokens = options.first_tokens(token_file.as_ref())?;
    let tls = options.tls()?;
    let files = options.init.iter().map(|path| ConfigFile::open(path));
    let files = files.collect::<Result<_>>()?;
    let mut scripts = InitScripts::try_new(files, engine, options.open_timeout)?;

    let mut stop = Box::pin(stop_signal()?);
    let session = tokio::select! {
        session = scripts.load() => session?,
        () = &mut stop => return Ok(()),
    };
    let service = SkylineFlightService::try_new(&session.context, options.limits())?;
    if let Some(tokens) = tokens {
        service.set_tokens(tokens);
    }

    let metrics = ServerMetrics::default();
    if let Some(address) = options.metrics_listen {
        let pool = session.context.runtime_env().memory_pool.clone();
        let registry = metrics::registry(service.metrics(), &metrics, pool);
        let listener = bind(address).await?;
        tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
        tokio::spawn(metrics::serve(listener, registry));
    }
    let router = FlightRouter::new(service);
    let mut server = GrpcServer::start(options.listen, router.clone(), tls.clone()).await?;

    let life = async {
        tokio::select! {
            () = stop => {}
            ended = &mut server.task => {
                let ended = ended.map_err(|error| DataFusionError::External(error.into()))?;
                return ended.map_err(|error| DataFusionError::External(error.into()));
            }
        }
        let timeout = options.shutdown_timeout.unwrap_or(options.query_timeout);
        let again = stop_signal()?;
        tokio::select! {
            () = server.shut_down(timeout) => {}
            () = again => {}
        }
        Ok(())
    };
    let reloader = Reloader {
        router: &router,
        metrics: &metrics,
    };
    let credentials = reloader.credentials(for_credentials, token_file.as_ref(), tls.as_deref());
    tokio::select! {
        ended = life => ended,
        never = credentials => match never {},
        never = reloader.tables(for_tables, scripts, session) => match never {},
    }
}

impl ServeOptions {
    fn limits(&self) -> FlightOptions {
        FlightOptions::default()
            .with_query_timeout(self.query_timeout)
            .with_max_concurrent_queries(self.max_concurrent_queries.into())
            .with_max_sql_bytes(self.max_sql_bytes)
    }

    /// Returns the tokens to start with, if any are required. Fails if the server would admit
    /// nobody, or would admit everybody beyond loopback without `--allow-anonymous`.
    fn first_tokens(&self, file: Option<&ConfigFile>) -> Result<Option<Vec<Token>>> {
        match (tokens::read(file)?, file) {
            (Some(tokens), Some(file)) if tokens.is_empty() => {
                exec_err!("{file} has no token: write a line name:token for each client")
            }
            (None, _) if !self.listen.ip().is_loopback() && !self.allow_anonymous => exec_err!(
                "{} can be reached from other machines: set SKYLINE_TOKEN, or pass --tokens or \
                 --allow-anonymous",
                self.listen
            ),
            (tokens, _) => Ok(tokens),
        }
    }

    fn tls(&self) -> Result<Option<Arc<Tls>>> {
        let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else {
            return Ok(None);
        };
        let tls = Tls::try_new(ConfigFile::open(certificate)?, ConfigFile::open(key)?)?;
        Ok(Some(Arc::new(tls)))
    }
}

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))
}

/// The running gRPC server, with the Flight service and the health service.
struct GrpcServer {
    router: FlightRouter,
    health: HealthReporter,
    /// Dropping this makes the server stop listening, and ask its connections to close.
    open: oneshot::Sender<()>,
    /// The task that accepts connections. It ends when the last one has closed.
    task: JoinHandle<Result<(), tonic::transport::Error>>,
    /// Once this is dropped, the connections that are still open send nothing more.
    _owner: Arc<()>,
}

impl GrpcServer {
    async fn start(
        address: SocketAddr,
        router: FlightRouter,
        tls: Option<Arc<Tls>>,
    ) -> Result<Self> {
        let (health, health_service) = tonic_health::server::health_reporter();
        health.set_serving::<FlightRouter>().await;
        let server = Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(KEEPALIVE))
            .add_service(health_service)
            .add_service(router.clone());

        let listener = bind(address).await?;
        tracing::info!("listening on {}", listener.local_addr()?);
        let owner = Arc::new(());
        let connections = flight::accept_with(listener, Some(Arc::downgrade(&owner)));
        let (open, closed) = oneshot::channel::<()>();
        let closed = async { _ = closed.await };
        let task = match tls {
            Some(tls) => {
                tokio::spawn(server.serve_with_incoming_shutdown(tls.accept(connections), closed))
            }
            None => tokio::spawn(server.serve_with_incoming_shutdown(connections, closed)),
        };
        Ok(Self {
            router,
            health,
            open,
            task,
            _owner: owner,
        })
    }

    /// Lets the running queries go on for at most `timeout`, and then closes the connections.
    /// Until then the server keeps listening, so that a probe can see that it is draining.
    async fn shut_down(mut self, timeout: Duration) {
        self.router.start_draining();
        for service in PROBED_SERVICES {
            (self
                .health
                .set_service_status(service, ServingStatus::NotServing))
            .await;
        }
        tracing::info!(
            "finishing the running queries within {timeout:?}; signal again to stop at once"
        );
        if (tokio::time::timeout(timeout, self.router.drained()).await).is_err() {
            tracing::warn!("stopping with queries unfinished, after {timeout:?}");
            return;
        }
        drop(self.open);
        // Removing a service ends the streams that watch its health.
        for service in PROBED_SERVICES {
            self.health.clear_service_status(service).await;
        }
        let _ = tokio::time::timeout(CLOSING_TIME, self.task).await;
    }
}
