//! `skyline scheduler` and `skyline executor`: Ballista's own processes, with the plugin's
//! settings, codecs and object stores installed. The `cluster` module has the codecs and the
//! client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::error::BallistaError;
use ballista_core::extension::SessionConfigExt;
use ballista_core::utils::default_session_builder;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionConfig;

use super::engine::EngineFlags;
use super::service::{parse_address, start_log, stop_signal};
use super::session;
use super::units::parse_duration;
use crate::SkylineOptions;
use crate::cluster::{LogicalCodec, MOST_PLAN_BYTES, PhysicalCodec, scheduler_session};

/// The log filter that applies unless `RUST_LOG` is set.
const LOG: &str =
    "warn,ballista_scheduler::scheduler_process=info,ballista_executor::executor_process=info";
/// How often an executor sends a heartbeat, and how often the scheduler looks for dead executors.
const HEARTBEAT_SECONDS: u64 = 1;

#[derive(clap::Args)]
pub(super) struct Scheduler {
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050", value_parser = parse_address)]
    listen: SocketAddr,

    /// The name by which executors reach this process [default: the address it listens on]
    #[arg(long, value_name = "HOST")]
    external_host: Option<String>,

    /// An executor that is silent for this long is given up, and its tasks run elsewhere
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = parse_duration)]
    executor_timeout: Duration,
}

#[derive(clap::Args)]
pub(super) struct Executor {
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050", value_parser = parse_address)]
    scheduler: SocketAddr,

    /// Where other executors and clients fetch results
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051", value_parser = parse_address)]
    listen: SocketAddr,

    /// Where the scheduler sends tasks [default: the port after that of --listen]
    #[arg(long, value_name = "PORT")]
    control_port: Option<u16>,

    /// The name by which others reach this process [default: the address it listens on]
    #[arg(long, value_name = "HOST")]
    external_host: Option<String>,

    /// Partitions worked on at once [default: the number of cores]
    #[arg(long, value_name = "N")]
    cores: Option<usize>,

    /// For intermediate results [default: a temporary folder]
    #[arg(long, value_name = "FOLDER")]
    work_dir: Option<String>,
}

/// Returns Ballista's session config with the `skyline.*` settings registered. Without that, the
/// values that a client sends for those settings would be ignored.
fn config() -> SessionConfig {
    SessionConfig::new_with_ballista().with_option_extension(SkylineOptions::default())
}

/// Formats the IP of `address` as the host of a URL, with brackets around an IPv6 address.
fn host(address: SocketAddr) -> String {
    match address {
        SocketAddr::V4(address) => address.ip().to_string(),
        SocketAddr::V6(address) => format!("[{}]", address.ip()),
    }
}

/// Returns the host by which other processes reach this one: `given`, or else the IP of `listen`.
/// Fails if that is a wildcard address such as `0.0.0.0`.
fn external_host(given: Option<String>, listen: SocketAddr) -> Result<String> {
    let own = (!listen.ip().is_unspecified()).then(|| host(listen));
    given
        .or(own)
        .ok_or_else(|| exec_datafusion_err!("others cannot reach {listen}: pass --external-host"))
}

/// Returns a function that converts a Ballista error and prefixes its message with `what`.
fn failure(what: String) -> impl Fn(BallistaError) -> DataFusionError {
    move |error| exec_datafusion_err!("{what}: {error}")
}

impl Scheduler {
    /// Runs the scheduler until it fails or receives a stop signal.
    pub async fn run(self, engine: &EngineFlags) -> Result<()> {
        start_log(LOG);
        let (runtime, _) = session::runtime(engine)?;
        // The timeout spans at least three heartbeats, so that one late heartbeat is not fatal.
        let timeout = self.executor_timeout.as_secs().max(3 * HEARTBEAT_SECONDS);
        let config = SchedulerConfig {
            bind_host: host(self.listen),
            bind_port: self.listen.port(),
            external_host: external_host(self.external_host, self.listen)?,
            executor_timeout_seconds: timeout,
            no_executors_grace_period_seconds: timeout,
            expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
            grpc_server_max_decoding_message_size: MOST_PLAN_BYTES,
            grpc_server_max_encoding_message_size: MOST_PLAN_BYTES,
            grpc_client_max_message_size: MOST_PLAN_BYTES,
            override_config_producer: Some(Arc::new(config)),
            override_session_builder: Some(Arc::new(move |config| {
                let builder =
                    SessionStateBuilder::new_from_existing(default_session_builder(config)?);
                Ok(scheduler_session(builder.with_runtime_env(runtime.clone())).build())
            })),
            override_logical_codec: Some(Arc::new(LogicalCodec::default())),
            override_physical_codec: Some(Arc::new(PhysicalCodec::default())),
            ..SchedulerConfig::default()
        };
        let failed = failure(format!("the scheduler on {} failed", self.listen));
        let cluster = BallistaCluster::new_from_config(&config)
            .await
            .map_err(&failed)?;
        tokio::select! {
            result = start_server(cluster, self.listen, Arc::new(config)) => result.map_err(&failed),
            () = stop_signal()? => Ok(()),
        }
    }
}

impl Executor {
    /// Runs the executor until Ballista ends it.
    pub async fn run(self, engine: &EngineFlags) -> Result<()> {
        start_log(LOG);
        // Ballista divides the memory limit among the tasks by itself.
        let (runtime, _) = session::runtime(engine)?;
        let config = ExecutorProcessConfig {
            bind_host: host(self.listen),
            port: self.listen.port(),
            grpc_port: self
                .control_port
                .unwrap_or(self.listen.port().saturating_add(1)),
            external_host: Some(external_host(self.external_host, self.listen)?),
            scheduler_host: host(self.scheduler),
            scheduler_port: self.scheduler.port(),
            // Any number above zero makes Ballista wait until the scheduler is up.
            scheduler_connect_timeout_seconds: 60,
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            vcores: self.cores.unwrap_or(0),
            work_dir: self.work_dir,
            grpc_max_decoding_message_size: MOST_PLAN_BYTES,
            memory_pool_size: engine.memory_limit.map(|bytes| bytes as u64),
            override_config_producer: Some(Arc::new(config)),
            override_runtime_producer: Some(Arc::new(move |_| Ok(runtime.clone()))),
            override_logical_codec: Some(Arc::new(LogicalCodec::default())),
            override_physical_codec: Some(Arc::new(PhysicalCodec::default())),
            ..ExecutorProcessConfig::default()
        };
        let failed = failure(format!("the executor on {} failed", self.listen));
        start_executor_process(Arc::new(config))
            .await
            .map_err(failed)
    }
}
