//! The counts and durations of a service's queries, in the form that Prometheus collects.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use tonic::Code;

/// The upper bounds of the buckets of durations, in seconds.
const BUCKETS: [f64; 14] = [
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0,
];

/// The metrics of all queries of a service. Clones share their values.
#[derive(Clone)]
pub(crate) struct QueryMetrics {
    /// The number of queries that have ended, by status.
    pub ended: Family<[(&'static str, String); 1], Counter>,
    pub seconds: Histogram,
    /// The number of queries that are being planned or run, or whose rows are being sent.
    pub running: Gauge,
}

impl Default for QueryMetrics {
    fn default() -> Self {
        let metrics = Self {
            ended: Family::default(),
            seconds: Histogram::new(BUCKETS),
            running: Gauge::default(),
        };
        // Prometheus sees no increase in a series that appears with its first event, so each status
        // starts at zero.
        for code in Code::Ok as i32..=Code::DataLoss as i32 {
            metrics.count(Code::from(code), 0);
        }
        metrics
    }
}

impl QueryMetrics {
    /// Records a query that has ended.
    pub fn record(&self, status: Code, elapsed: Duration) {
        self.count(status, 1);
        self.seconds.observe(elapsed.as_secs_f64());
    }

    fn count(&self, status: Code, queries: u64) {
        let labels = [("status", format!("{status:?}"))];
        self.ended.get_or_create(&labels).inc_by(queries);
    }
}
