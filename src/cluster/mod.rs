//! Runs skylines on a cluster of Apache DataFusion Ballista.
//!
//! To add the plugin to a deployment of your own:
//!
//! - Give the scheduler and each executor a [`LogicalCodec`] and a [`PhysicalCodec`].
//! - Build the scheduler's sessions with [`scheduler_session`], and have its config producer add
//!   [`SkylineOptions`](crate::SkylineOptions), so that it takes over a client's settings.
//! - In the client, install the plugin and call [`connect`].
//!
//! A query then takes this path:
//!
//! ```text
//! client      plans the SQL, and lists the files of each table by path
//!    │  the logical plan, through LogicalCodec
//!    ▼
//! scheduler   makes the physical plan, and cuts it into stages
//!    │  the plan of each task, through PhysicalCodec
//!    ▼
//! executors   read the files, and compute the skylines
//!    │  rows, and reports as metrics that the scheduler collects
//!    ▼
//! client
//! ```
//!
//! All processes must run the same version of this crate.

mod client;
mod executors;
mod logical_codec;
mod manifests;
mod physical_codec;
mod portable;
mod remote_exec;
mod text_scans;
mod unions;

use std::sync::Arc;

use ballista_core::extension::SessionConfigExt;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{AggregateUDF, WindowUDF};
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::client::connect;
pub use self::logical_codec::LogicalCodec;
pub use self::physical_codec::PhysicalCodec;
use crate::session::SkylineQueryPlanner;
use crate::{SkylinePlanner, WithSkyline};

/// Installs the plugin in a scheduler's session, with [`SkylinePlanner::for_cluster`].
///
/// This also works around two faults of Ballista 55. It turns off the adaptive planner, which
/// repeats the rows of a `UNION ALL` branch that has one partition, as a skyline has, in every task
/// of its stage. And it adds a rule for the branches of a union, without which some jobs never end.
pub fn scheduler_session(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    skyline_scan::StockScanRule::install_for_cluster(&mut builder);
    let config = builder.config().take().unwrap_or_default();
    builder
        .with_config(config.with_ballista_adaptive_query_planner(false))
        .with_skyline()
        .with_physical_optimizer_rule(Arc::new(unions::UnionWorkarounds))
        .with_query_planner(Arc::new(SkylineQueryPlanner(SkylinePlanner::for_cluster())))
}

/// The limit on a gRPC message that carries a plan. A plan holds its tables' manifests, for which
/// Ballista's default of 16 MiB may be too little.
pub(crate) const MOST_PLAN_BYTES: u32 = 1 << 30;

/// The bytes that start each of our messages, with the crate's version. No Protocol Buffers message
/// starts with a zero byte, so a message without this prefix can be left to another codec.
const MESSAGE_PREFIX: &[u8] =
    concat!("\0datafusion-skyline ", env!("CARGO_PKG_VERSION"), "\n").as_bytes();

/// One of our nodes or tables on the wire, after the [`MESSAGE_PREFIX`].
///
/// The format need not stay compatible: it is never stored, and all processes of a cluster run one
/// version.
#[derive(Message)]
struct Envelope {
    /// The plain fields, as JSON.
    #[prost(bytes = "vec", tag = "1")]
    fields: Vec<u8>,
    /// The pieces that have an encoding of their own, such as expressions, plans and manifests.
    #[prost(bytes = "vec", repeated, tag = "2")]
    parts: Vec<Vec<u8>>,
}

fn external(error: impl std::error::Error + Send + Sync + 'static) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// Appends one of our messages to `bytes`: the prefix, and an [`Envelope`] of `fields` and `parts`.
fn encode_message(fields: &impl Serialize, parts: Vec<Vec<u8>>, bytes: &mut Vec<u8>) -> Result<()> {
    let fields = serde_json::to_vec(fields).map_err(external)?;
    bytes.extend(MESSAGE_PREFIX);
    Envelope { fields, parts }.encode(bytes).map_err(external)
}

/// Returns the fields and parts of one of our messages, or `None` for a message of another codec.
/// Fails for a message from another version of this crate.
fn decode_message<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<(T, Vec<Vec<u8>>)>> {
    let Some(bytes) = bytes.strip_prefix(MESSAGE_PREFIX) else {
        if bytes.starts_with(b"\0datafusion-skyline ") {
            return datafusion::common::exec_err!(
                "the client, scheduler and executors run different versions of datafusion-skyline"
            );
        }
        return Ok(None);
    };
    let Envelope { fields, parts } = Envelope::decode(bytes).map_err(external)?;
    Ok(Some((
        serde_json::from_slice(&fields).map_err(external)?,
        parts,
    )))
}

/// Returns our window function of this name, if there is one. The functions have no state, so their
/// names are all that has to travel.
fn window_function(name: &str) -> Option<Arc<WindowUDF>> {
    crate::sql::window_functions().find(|function| function.name() == name)
}

/// Returns our aggregate function of this name, if there is one.
fn aggregate_function(name: &str) -> Option<Arc<AggregateUDF>> {
    crate::sql::aggregate_functions().find(|function| function.name() == name)
}

/// Implements methods of a codec trait by calling those of the field `inner`.
macro_rules! delegate {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {
        $(fn $name(&self, $($arg: $type),*) -> $output {
            self.inner.$name($($arg),*)
        })*
    };
}

/// Implements the methods for functions, which both codec traits have. They decode our functions
/// and those of the repairs, and leave all else to the field `inner`.
macro_rules! function_methods {
    () => {
        fn try_decode_udwf(&self, name: &str, bytes: &[u8]) -> Result<Arc<WindowUDF>> {
            super::window_function(name).map_or_else(|| self.inner.try_decode_udwf(name, bytes), Ok)
        }

        fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
            super::aggregate_function(name).map_or_else(|| self.inner.try_decode_udaf(name, bytes), Ok)
        }

        fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
            match crate::compat::RepairFunction::named(name).filter(|_| bytes.is_empty()) {
                Some(function) => Ok(Arc::new(function.udf())),
                None => self.inner.try_decode_udf(name, bytes),
            }
        }

        super::delegate! {
            fn try_encode_udwf(function: &WindowUDF, bytes: &mut Vec<u8>) -> Result<()>;
            fn try_encode_udf(function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()>;
            fn try_encode_udaf(function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()>;
            fn try_decode_higher_order_function(name: &str, bytes: &[u8]) -> Result<Arc<HigherOrderUDF>>;
            fn try_encode_higher_order_function(function: &HigherOrderUDF, bytes: &mut Vec<u8>) -> Result<()>;
        }
    };
}
use {delegate, function_methods};
