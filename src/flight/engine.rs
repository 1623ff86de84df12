//! Runs clients' statements within the limits on concurrency and time, and logs and counts them.
//!
//! Queries run on a Tokio runtime of their own, so that a busy query cannot hold up the threads
//! that serve the network.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_flight::FlightData;
use datafusion::common::config_err;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::auth::ClientName;
use super::connection::ClientState;
use super::handle::StatementHandle;
use super::metrics::QueryMetrics;
use super::query::ClientQuery;
use super::{FlightOptions, Replies, Result};
use crate::SkylineOptions;

/// The stack size of the query threads, enough for the deepest statement that `policy` accepts.
/// Stack pages that are never touched cost nothing.
const STACK_BYTES: usize = 64 << 20;
/// How long a query waits for a free slot before it is refused. The wait is needed because a
/// cancelled query takes a moment to give its slot back.
const SLOT_WAIT: Duration = Duration::from_millis(100);
/// The most bytes of a statement that its log line shows.
const LOGGED_SQL_BYTES: usize = 500;

/// The session, the limits and the threads that all clients' queries share.
pub(super) struct QueryEngine {
    /// The server's session. Each query changes only its own clone.
    pub state: SessionState,
    /// Keeps the session alive, since a catalog that opens paths holds it only weakly.
    context: SessionContext,
    pub options: FlightOptions,
    /// One permit for each query that may run at the same time.
    slots: Arc<Semaphore>,
    pub metrics: QueryMetrics,
    threads: Arc<QueryThreads>,
}

/// The runtime that queries run on. It is `None` only while it is being dropped.
struct QueryThreads(Option<Runtime>);

impl Drop for QueryThreads {
    fn drop(&mut self) {
        // Dropping a runtime blocks, which is not allowed inside another runtime.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl QueryEngine {
    /// Starts the query threads. Fails if `context` lacks the skyline plugin.
    pub fn try_new(
        context: &SessionContext,
        options: FlightOptions,
    ) -> datafusion::common::Result<Self> {
        let state = context.state();
        if state
            .config_options()
            .extensions
            .get::<SkylineOptions>()
            .is_none()
        {
            return config_err!("the session lacks the skyline plugin: call with_skyline() on it");
        }
        let mut runtime = Builder::new_multi_thread();
        runtime
            .enable_all()
            .thread_name("skyline-query")
            .thread_stack_size(STACK_BYTES);
        Ok(Self {
            state,
            context: context.clone(),
            slots: Arc::new(Semaphore::new(
                options.max_concurrent_queries.min(Semaphore::MAX_PERMITS),
            )),
            metrics: QueryMetrics::default(),
            threads: Arc::new(QueryThreads(Some(runtime.build()?))),
            options,
        })
    }

    /// Returns an engine over another session, which shares everything else with this one.
    #[cfg(feature = "cli")]
    pub fn with_session(&self, context: &SessionContext) -> Self {
        Self {
            state: context.state(),
            context: context.clone(),
            options: self.options.clone(),
            slots: self.slots.clone(),
            metrics: self.metrics.clone(),
            threads: self.threads.clone(),
        }
    }

    /// Plans a statement and returns what `look` makes of it, without fetching any rows. The
    /// statement is logged only if this fails or is cancelled.
    pub async fn inspect<T: Send + 'static>(
        &self,
        handle: StatementHandle,
        client: ClientState,
        look: impl FnOnce(ClientQuery) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut entry = LogEntry::new(&handle, &client, &self.metrics);
        let result = self.start(handle, client, async |query| look(query)).await;
        entry.status = result.as_ref().err().cloned();
        result
    }

    /// Runs a statement, and returns the stream of its messages. Dropping the stream, as tonic does
    /// when the client goes away, cancels the query.
    ///
    /// ```text
    /// query runtime            network runtime
    /// query task ──messages──> channel of 2 ──> the returned stream ──> client
    ///      └───────outcome───> watcher task ───────┘
    /// ```
    ///
    /// The stream yields every message that was sent, and then the error if the query failed.
    pub fn execute(&self, handle: StatementHandle, client: ClientState) -> Replies<FlightData> {
        let mut entry = LogEntry::new(&handle, &client, &self.metrics);
        let (sender, mut receiver) = mpsc::channel(2);
        let running = self.start(handle, client, async |query| {
            query.bind()?.send(sender).await
        });
        // The watcher enforces the timeout. It is a task of its own on the network's runtime, so
        // that it runs even if the client reads nothing and the stream is never polled.
        let mut watcher = JoinSet::new();
        watcher.spawn(async move {
            let result = running.await;
            entry.ended(&result);
            result
        });
        let mut ended = None;
        let next = move |cx: &mut std::task::Context<'_>| {
            use std::task::Poll::{Pending, Ready};
            if let Ready(Some(result)) = watcher.poll_join_next(cx) {
                ended = Some(result.unwrap_or_else(|_| Err(failure())));
                receiver.close();
            }
            // The stream ends only once the channel is drained and the outcome is known. Otherwise
            // a failed query could look like a short result.
            match (receiver.poll_recv(cx), watcher.is_empty()) {
                (Ready(Some(message)), _) => Ready(Some(Ok(message))),
                (Ready(None), true) => Ready(ended.take().and_then(Result::err).map(Err)),
                _ => Pending,
            }
        };
        futures::stream::poll_fn(next).boxed()
    }

    /// Returns a future that takes a slot, and then plans the statement and runs `work` on it, both
    /// on the query runtime. The work is aborted when it times out or the future is dropped.
    fn start<T: Send + 'static, F, W>(
        &self,
        handle: StatementHandle,
        client: ClientState,
        work: W,
    ) -> futures::future::BoxFuture<'static, Result<T>>
    where
        F: Future<Output = Result<T>> + Send + 'static,
        W: FnOnce(ClientQuery) -> F + Send + 'static,
    {
        let FlightOptions {
            query_timeout,
            max_concurrent_queries,
            max_sql_bytes,
            ..
        } = self.options;
        let (slots, state) = (self.slots.clone(), self.state.clone());
        let context = self.context.clone();
        let runtime = (self.threads.0.as_ref()).map(|runtime| runtime.handle().clone());
        Box::pin(async move {
            let Ok(Ok(slot)) = timeout(SLOT_WAIT, slots.acquire_owned()).await else {
                let message = format!(
                    "the server is at its limit of {max_concurrent_queries} concurrent queries: try again"
                );
                return Err(Status::resource_exhausted(message));
            };
            let query = async move {
                // The query may outlive this engine, if the server is reloaded.
                let _held = (slot, context);
                work(ClientQuery::plan(state, handle, client, max_sql_bytes).await?).await
            };
            // A `JoinSet` aborts its task when dropped, which a `JoinHandle` would not.
            let mut task = JoinSet::new();
            task.spawn_on(query, &runtime.ok_or_else(failure)?);
            match timeout(query_timeout, task.join_next()).await {
                Ok(Some(Ok(result))) => result,
                Ok(_) => Err(failure()),
                Err(_) => Err(Status::deadline_exceeded(format!(
                    "the query passed the timeout of {query_timeout:?}"
                ))),
            }
        })
    }
}

/// Returns the status for a query whose task panicked or was aborted.
fn failure() -> Status {
    Status::internal("the query failed unexpectedly")
}

/// The log line of one query, and its part in the metrics. Both are recorded on drop, so that a
/// cancelled query gets them too.
struct LogEntry {
    sql: String,
    peer: String,
    client: ClientName,
    metrics: QueryMetrics,
    start: Instant,
    rows: usize,
    /// The status to log, which is `Cancelled` until the query ends. `None` logs nothing.
    status: Option<Status>,
}

impl LogEntry {
    fn new(handle: &StatementHandle, client: &ClientState, metrics: &QueryMetrics) -> Self {
        let sql = crate::sql::without_secrets(&handle.sql);
        metrics.running.inc();
        Self {
            sql: sql[..sql.floor_char_boundary(LOGGED_SQL_BYTES)].to_owned(),
            peer: client.peer.map(|peer| peer.to_string()).unwrap_or_default(),
            client: client.name.clone(),
            metrics: metrics.clone(),
            start: Instant::now(),
            rows: 0,
            status: Some(Status::cancelled("")),
        }
    }

    fn ended(&mut self, rows: &Result<usize>) {
        self.rows = *rows.as_ref().unwrap_or(&0);
        self.status = Some(rows.clone().err().unwrap_or_else(|| Status::ok("")));
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        self.metrics.running.dec();
        if let Some(outcome) = &self.status {
            let status = outcome.code();
            // A client's mistake is of no use to an operator, and its message may quote any value.
            let cause = Some(outcome.message())
                .filter(|cause| !cause.is_empty() && status != Code::InvalidArgument);
            let elapsed = self.start.elapsed();
            self.metrics.record(status, elapsed);
            let ms = elapsed.as_micros() as f64 / 1000.0;
            let client = Some(&*self.client.0).filter(|name| !name.is_empty());
            tracing::info!(client, peer = %self.peer, ?status, rows = self.rows, ms, sql = ?self.sql, cause, "query");
        }
    }
}
