//! An Arrow Flight SQL service that answers read-only queries on a session's tables.
//!
//! Mount [`SkylineFlightService`] in a tonic server, with a token and limits from
//! [`FlightOptions`]. Serve it on [`accept`] to let each connection keep its own settings.
//!
//! ```no_run
//! use arrow_flight::flight_service_server::FlightServiceServer;
//! use datafusion::prelude::SessionContext;
//! use datafusion_skyline::WithSkyline;
//! use datafusion_skyline::flight::{FlightOptions, SkylineFlightService};
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let context = SessionContext::new().with_skyline();
//! context.register_parquet("hotels", "lake/hotels/", Default::default()).await?;
//! let options = FlightOptions::default().with_token("secret");
//! let service = SkylineFlightService::try_new(&context, options)?;
//! tonic::transport::Server::builder()
//!     .add_service(FlightServiceServer::new(service))
//!     .serve("127.0.0.1:32010".parse()?)
//!     .await?;
//! # Ok(()) }
//! ```

// A call takes this path through the private modules:
//
// ```text
// service ──┬──> catalog       questions about tables and the server (keys, types, server_info)
//  (auth)   ├──> session       the actions on a client's settings (settings, connection)
//           └──> sql_service   statements, tickets and prepared statements (handle)
//                  └──> engine        concurrency limit, timeout, threads, the log and metrics
//                         └──> query  plans (syntax, policy, views, client_catalog, definition),
//                                     describes (columns, parameters)
//                                     and sends the rows (wire)
// ```
//
// Plain SQL in a ticket goes from `service` straight to `engine`. Every error leaves through
// `status`, which asks `fault` whether it lies with a table.
#[cfg(feature = "catalogs")]
mod attached;
mod auth;
mod catalog;
mod client_catalog;
mod columns;
mod connection;
#[cfg(feature = "cli")]
pub(crate) mod deferred;
mod definition;
mod engine;
pub(crate) mod fault;
mod handle;
mod keys;
mod metrics;
mod options;
mod parameters;
mod policy;
mod query;
mod server_info;
mod service;
mod session;
mod settings;
mod sql_service;
mod status;
mod syntax;
mod types;
mod views;
mod wire;

#[cfg(feature = "cli")]
pub(crate) use auth::Token;
pub use connection::accept;
#[cfg(feature = "cli")]
pub(crate) use connection::accept_with;
#[cfg(feature = "cli")]
pub(crate) use metrics::QueryMetrics;
pub use options::FlightOptions;
pub use service::SkylineFlightService;

type Result<T, E = tonic::Status> = std::result::Result<T, E>;
/// The stream of messages that answers a call.
type Replies<T> = futures::stream::BoxStream<'static, Result<T>>;
