//! Runs clients' statements within the limits, away from the threads that serve the network.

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

use super::connection::Client;
use super::handle::Handle;
use super::query::Query;
use super::{FlightOptions, Replies, Result};
use crate::SkylineOptions;

/// Room for the deepest statement that the policy lets through. Untouched pages cost nothing.
const STACK_BYTES: usize = 64 << 20;
/// A cancelled query takes a moment to give its slot back.
const SLOT_WAIT: Duration = Duration::from_millis(100);
const LOGGED_SQL_BYTES: usize = 500;

pub(super) struct Engine {
    pub state: SessionState,
    /// A catalog that opens paths holds the session only weakly.
    _context: SessionContext,
    pub options: FlightOptions,
    slots: Arc<Semaphore>,
    /// `None` only while dropped.
    runtime: Option<Runtime>,
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A plain drop blocks, which is not allowed inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Engine {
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

    /// Plans a statement, and takes something from the plan. It is logged only if this fails.
    pub async fn inspect<T: Send + 'static>(
        &self,
        handle: Handle,
        client: Client,
        look: impl FnOnce(Query) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut entry = LogEntry::new(&handle, &client);
        let result = self.start(handle, client, async |query| look(query)).await;
        entry.code = result.as_ref().err().map(Status::code);
        result
    }

    /// Dropping the stream, as tonic does when the client goes, cancels the query.
    pub fn execute(&self, handle: Handle, client: Client) -> Replies<FlightData> {
        let mut entry = LogEntry::new(&handle, &client);
        let (sender, mut receiver) = mpsc::channel(2);
        let running = self.start(handle, client, async |query| {
            query.bind()?.send(sender).await
        });
        // This task stays on the network's runtime. It keeps time even if the client reads nothing.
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
            match (receiver.poll_recv(cx), watcher.is_empty()) {
                (Ready(Some(message)), _) => Ready(Some(Ok(message))),
                (Ready(None), true) => Ready(ended.take().and_then(Result::err).map(Err)),
                _ => Pending,
            }
        };
        futures::stream::poll_fn(next).boxed()
    }

    /// Plans a statement and works on it, until done, timed out or dropped.
    fn start<T: Send + 'static, F, W>(
        &self,
        handle: Handle,
        client: Client,
        work: W,
    ) -> futures::future::BoxFuture<'static, Result<T>>
    where
        F: Future<Output = Result<T>> + Send + 'static,
        W: FnOnce(Query) -> F + Send + 'static,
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
                work(Query::plan(state, handle, client, max_sql_bytes).await?).await
            };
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

fn failure() -> Status {
    Status::internal("the query failed unexpectedly")
}

/// Logs a query when dropped, so that a cancelled one gets its line too.
struct LogEntry {
    sql: String,
    peer: String,
    start: Instant,
    rows: usize,
    /// `None` logs nothing.
    code: Option<Code>,
}

impl LogEntry {
    fn new(Handle { sql, .. }: &Handle, client: &Client) -> Self {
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
