//! `skyline serve`: runs the `--init` scripts, and then serves their tables over Arrow Flight SQL.
//!
//! This file has the flags, TLS and shutdown. The service itself is in the `flight` module.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use tokio::net::TcpListener;
use tonic::transport::{Identity, Server, ServerTlsConfig};

use super::engine::EngineFlags;
use super::runner::{Output, Runner};
use super::script::Script;
use super::service::{parse_address, start_log, stop_signal};
use super::session;
use super::units::parse_duration;
use crate::flight::{self, FlightOptions, SkylineFlightService};

/// The interval and timeout of HTTP/2 pings, and the timeout of a TLS handshake. A peer that
/// vanishes without closing its connection is noticed within twice this time.
const KEEPALIVE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(after_help = "Set SKYLINE_TOKEN to require that token of every call.")]
pub(super) struct ServeOptions {
    /// Port 0 takes any free port, and logs it
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:32010", value_parser = parse_address)]
    listen: SocketAddr,

    /// SQL that registers the tables. Clients can read nothing else. Repeatable
    #[arg(long, value_name = "FILE")]
    init: Vec<PathBuf>,

    /// Allows listening beyond loopback without SKYLINE_TOKEN
    #[arg(long)]
    allow_anonymous: bool,

    /// A PEM certificate chain, to serve TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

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
    start_log("warn,datafusion_skyline=info");
    let service_options = options.service_options()?;
    let mut server = options.server()?;

    let mut runner = Runner::new(session::open(engine)?, Output::Nowhere, None)?;
    for path in &options.init {
        runner.run(&Script::read(path)?).await?;
    }
    let service = SkylineFlightService::try_new(&runner.context, service_options)?;

    let listener = TcpListener::bind(options.listen).await;
    let listener = listener
        .map_err(|error| exec_datafusion_err!("cannot listen on {}: {error}", options.listen))?;
    let (stop, (stopping, stopped)) = (stop_signal()?, tokio::sync::oneshot::channel());
    tracing::info!("listening on {}", listener.local_addr()?);
    let serving = server.add_service(FlightServiceServer::new(service));
    let serving = serving.serve_with_incoming_shutdown(flight::accept(listener), async {
        let _ = stopped.await;
    });
    // The first signal drops `stopping`, which starts tonic's graceful shutdown. A second signal,
    // or the passing of the query timeout, ends the process without waiting any longer.
    let shutdown = async {
        stop.await;
        tracing::info!("finishing the running queries; signal again to stop at once");
        let again = stop_signal()?;
        drop::<tokio::sync::oneshot::Sender<()>>(stopping);
        let _ = tokio::time::timeout(options.query_timeout, again).await;
        Ok(())
    };
    tokio::select! {
        served = serving => served.map_err(|error| DataFusionError::External(error.into())),
        waited = shutdown => waited,
    }
}

impl ServeOptions {
    /// Returns the service's limits and token. Fails if the server would listen beyond loopback
    /// without a token, unless `--allow-anonymous` is given.
    fn service_options(&self) -> Result<FlightOptions> {
        let options = FlightOptions::default()
            .with_query_timeout(self.query_timeout)
            .with_max_concurrent_queries(self.max_concurrent_queries.into())
            .with_max_sql_bytes(self.max_sql_bytes);
        match std::env::var_os("SKYLINE_TOKEN") {
            Some(token) => Ok(options.with_token(token.to_string_lossy())),
            None if self.listen.ip().is_loopback() || self.allow_anonymous => Ok(options),
            None => exec_err!(
                "{} can be reached from other machines: set SKYLINE_TOKEN, or pass --allow-anonymous",
                self.listen
            ),
        }
    }

    /// Builds the gRPC server, with TLS if a certificate and a key are given.
    fn server(&self) -> Result<Server> {
        let server = Server::builder().http2_keepalive_interval(Some(KEEPALIVE));
        let server = server.http2_keepalive_timeout(Some(KEEPALIVE));
        let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else {
            return Ok(server);
        };
        let read = |path: &Path| {
            std::fs::read(path)
                .map_err(|error| exec_datafusion_err!("cannot read {}: {error}", path.display()))
        };
        let tls =
            ServerTlsConfig::new().identity(Identity::from_pem(read(certificate)?, read(key)?));
        server.tls_config(tls.timeout(KEEPALIVE)).map_err(|error| {
            let cause =
                std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
            exec_datafusion_err!(
                "cannot serve TLS with {} and {}: {cause}",
                certificate.display(),
                key.display()
            )
        })
    }
}
