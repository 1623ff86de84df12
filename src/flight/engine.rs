//! Runs clients' statements within the limits on concurrency and time, and logs them.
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

use super::connection::ClientState;
use super::handle::StatementHandle;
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
    _context: SessionContext,
    pub options: FlightOptions,
    /// One permit for each query that may run at the same time.
    slots: Arc<Semaphore>,
    /// The runtime that queries run on. It is `None` only while the engine is being dropped.
    runtime: Option<Runtime>,
}

impl Drop for QueryEngine {
    fn drop(&mut self) {
        // Dropping a runtime blocks, which is not allowed inside another runtime.
        if let Some(runtime) = self.runtime.take() {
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
            _context: context.clone(),
            slots: Arc::new(Semaphore::new(
                options.max_concurrent_queries.min(Semaphore::MAX_PERMITS),
            )),
            runtime: Some(runtime.build()?),
            options,
        })
    }

    /// Plans a statement and returns what `look` makes of it, without fetching any rows. The
    /// statement is logged only if this fails or is cancelled.
    pub async fn inspect<T: Send + 'static>(
        &self,
        handle: StatementHandle,
        client: ClientState,
        look: impl FnOnce(ClientQuery) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut entry = LogEntry::new(&handle, &client);
        let result = self.start(handle, client, async |query| look(query)).await;
        entry.code = result.as_ref().err().map(Status::code);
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
        let mut entry = LogEntry::new(&handle, &client);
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
        let runtime = self
            .runtime
            .as_ref()
            .map(|runtime| runtime.handle().clone());
        Box::pin(async move {
            let Ok(Ok(slot)) = timeout(SLOT_WAIT, slots.acquire_owned()).await else {
                let message = format!(
                    "the server is at its limit of {max_concurrent_queries} concurrent queries: try again"
                );
                return Err(Status::resource_exhausted(message));
            };
            let query = async move {
                let _slot = slot;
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

/// The log line of one query. It is written on drop, so that a cancelled query gets its line too.
struct LogEntry {
    sql: String,
    peer: String,
    start: Instant,
    rows: usize,
    /// The status to log, which is `Cancelled` until the query ends. `None` logs nothing.
    code: Option<Code>,
}

impl LogEntry {
    fn new(StatementHandle { sql, .. }: &StatementHandle, client: &ClientState) -> Self {
        let sql = crate::sql::without_secrets(sql);
        Self {
            sql: sql[..sql.floor_char_boundary(LOGGED_SQL_BYTES)].to_owned(),
            peer: client.peer.map(|peer| peer.to_string()).unwrap_or_default(),
            start: Instant::now(),
            rows: 0,
            code: Some(Code::Cancelled),
        }
    }

    fn ended(&mut self, rows: &Result<usize>) {
        self.rows = *rows.as_ref().unwrap_or(&0);
        self.code = Some(rows.as_ref().err().map_or(Code::Ok, Status::code));
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        if let Some(status) = self.code {
            let ms = self.start.elapsed().as_micros() as f64 / 1000.0;
            tracing::info!(peer = %self.peer, ?status, rows = self.rows, ms, sql = ?self.sql, "query");
        }
    }
}
