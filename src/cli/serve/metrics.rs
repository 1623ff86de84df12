//! Serves the metrics of the process over HTTP, at `/metrics`, in Prometheus' text format.

use std::fmt;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::flight::QueryMetrics;

/// The metrics of the server's files and tables.
#[derive(Default)]
pub(super) struct ServerMetrics {
    pub reload_failures: Counter,
    /// The number of names from `--init` that could not be defined yet.
    pub unavailable_tables: Gauge,
}

/// Returns a registry of all metrics. `pool` is the memory pool of all queries.
pub(super) fn registry(
    queries: &QueryMetrics,
    server: &ServerMetrics,
    pool: Arc<dyn MemoryPool>,
) -> Registry {
    let mut registry = Registry::default();
    registry.register(
        "skyline_queries",
        "Queries that have ended, by gRPC status",
        queries.ended.clone(),
    );
    registry.register(
        "skyline_query_duration_seconds",
        "The time that queries took, the sending of their rows included",
        queries.seconds.clone(),
    );
    registry.register(
        "skyline_running_queries",
        "Queries that are being planned, run or sent",
        queries.running.clone(),
    );
    registry.register(
        "skyline_reload_failures",
        "Reloads of the tokens, the certificate or the tables that were refused",
        server.reload_failures.clone(),
    );
    registry.register(
        "skyline_unavailable_tables",
        "Tables, views and catalogs that could not be opened yet",
        server.unavailable_tables.clone(),
    );
    registry.register_collector(Box::new(ResourceUse(pool)));
    registry
}

/// Answers requests for `/metrics` for as long as the process lives.
pub(super) async fn serve(listener: TcpListener, registry: Registry) -> std::io::Result<()> {
    let registry = Arc::new(registry);
    let scrape = move || {
        let mut text = String::new();
        std::future::ready(match prometheus_text::encode(&mut text, &registry) {
            Ok(()) => Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text)),
            Err(_) => Err(StatusCode::INTERNAL_SERVER_ERROR),
        })
    };
    let routes = axum::Router::new().route("/metrics", axum::routing::get(scrape));
    axum::serve(listener, routes).await
}

/// The use of stores and of memory, which is counted elsewhere and read at each request.
#[derive(Debug)]
struct ResourceUse(Arc<dyn MemoryPool>);

impl Collector for ResourceUse {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut add = |name: &str, help: &str, metric: &dyn EncodeMetric| {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
        };
        let traffic = skyline_tables::traffic();
        add(
            "skyline_store_requests",
            "Requests to remote stores, retries included.",
            &ConstCounter::new(traffic.requests),
        )?;
        add(
            "skyline_store_read_bytes",
            "Bytes received from remote stores.",
            &ConstCounter::new(traffic.bytes),
        )?;
        add(
            "skyline_memory_reserved_bytes",
            "Memory that queries have reserved.",
            &ConstGauge::new(self.0.reserved() as i64),
        )?;
        if let MemoryLimit::Finite(bytes) = self.0.memory_limit() {
            add(
                "skyline_memory_limit_bytes",
                "The most memory that queries may reserve.",
                &ConstGauge::new(bytes as i64),
            )?;
        }
        if let Some(bytes) = resident_bytes() {
            add(
                "process_resident_memory_bytes",
                "Resident memory of the process.",
                &ConstGauge::new(bytes),
            )?;
        }
        Ok(())
    }
}

/// Returns the resident memory of the process, which is known only on Linux.
fn resident_bytes() -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = (status.lines()).find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: i64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
