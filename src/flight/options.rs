//! The public options of the Flight SQL service: its token and its limits.

use std::time::Duration;

/// The options that say who may call the service, and how much they may ask of it.
///
/// There is no option for memory, which is limited by the session's pool. All queries share that
/// pool.
#[derive(Clone)]
#[must_use]
pub struct FlightOptions {
    pub(super) token: Option<String>,
    pub(super) query_timeout: Duration,
    pub(super) max_concurrent_queries: usize,
    pub(super) max_sql_bytes: usize,
}

impl Default for FlightOptions {
    /// Requires no token, and allows 5 minutes for a query, 64 queries at once and 64 KiB of SQL.
    fn default() -> Self {
        Self {
            token: None,
            query_timeout: Duration::from_secs(300),
            max_concurrent_queries: 64,
            max_sql_bytes: 64 << 10,
        }
    }
}

impl FlightOptions {
    /// Requires this token of every call, as a bearer token or as a password.
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Ends a query with `DEADLINE_EXCEEDED` if it takes longer than `timeout`, including the time
    /// to send its rows.
    pub fn with_query_timeout(mut self, timeout: Duration) -> Self {
        self.query_timeout = timeout;
        self
    }

    /// Refuses a query with `RESOURCE_EXHAUSTED` while this many others are running.
    pub fn with_max_concurrent_queries(mut self, queries: usize) -> Self {
        self.max_concurrent_queries = queries;
        self
    }

    /// Refuses a statement of more than `bytes` bytes with `INVALID_ARGUMENT`.
    pub fn with_max_sql_bytes(mut self, bytes: usize) -> Self {
        self.max_sql_bytes = bytes;
        self
    }
}
