//! The service's token and limits.

use std::time::Duration;

/// Who may call the service, and how much they may ask of it. Memory is limited by the pool of the
/// session, which all queries share.
#[derive(Clone)]
#[must_use]
pub struct FlightOptions {
    pub(super) token: Option<String>,
    pub(super) query_timeout: Duration,
    pub(super) max_concurrent_queries: usize,
    pub(super) max_sql_bytes: usize,
}

impl Default for FlightOptions {
    /// No token, 5 minutes for a query, 64 queries at once, and 64 KiB of SQL.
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

    /// Ends a query that takes longer, the sending of its rows included, with `DEADLINE_EXCEEDED`.
    pub fn with_query_timeout(mut self, timeout: Duration) -> Self {
        self.query_timeout = timeout;
        self
    }

    /// Refuses further queries with `RESOURCE_EXHAUSTED`.
    pub fn with_max_concurrent_queries(mut self, queries: usize) -> Self {
        self.max_concurrent_queries = queries;
        self
    }

    /// Refuses longer statements with `INVALID_ARGUMENT`.
    pub fn with_max_sql_bytes(mut self, bytes: usize) -> Self {
        self.max_sql_bytes = bytes;
        self
    }
}
