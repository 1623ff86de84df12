//! Calls `delta_kernel`, whose API blocks, on a thread beside the runtime that does its I/O.

use std::num::NonZero;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use delta_kernel::{
    CancellationToken, CancellationTokenRef, CancelledFuture, Engine, KernelError, KernelResult,
};
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::TaskExecutor;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use object_store::ObjectStore;
use object_store::prefix::PrefixStore;
use tokio::runtime::{EnterGuard, Handle};
use tokio::sync::watch;
use url::Url;

use super::tails::Tails;
use crate::address::Address;
use skyline_scan::{REMOTE_CONCURRENCY, joined};

const BATCH_ROWS: usize = 8192;

pub(super) struct Kernel {
    engine: Arc<dyn Engine>,
    url: Url,
}

/// What one piece of work gets.
pub(super) struct Call {
    pub engine: Arc<dyn Engine>,
    pub url: Url,
    pub cancellation: CancellationTokenRef,
}

impl Kernel {
    pub fn new(mut store: Arc<dyn ObjectStore>, root: &Address) -> Self {
        let mut url = root.url(true);
        // The kernel takes a `%` in a listed key for an escape, so it is not shown this part.
        if root.path.as_ref().contains('%') {
            store = Arc::new(PrefixStore::new(store, root.path.clone()));
            url = Url::clone(ObjectStoreUrl::local_filesystem().as_ref());
        }
        let count = |count| NonZero::new(count).unwrap_or(NonZero::<usize>::MIN);
        let engine = DefaultEngineBuilder::new(Arc::new(Tails::new(store)))
            .with_task_executor(Arc::new(OnRuntime(Handle::current())))
            .with_batch_size(count(BATCH_ROWS))
            .with_buffer_size(count(REMOTE_CONCURRENCY));
        let engine = Arc::new(engine.build());
        Self { engine, url }
    }

    /// The work is told to stop when the future is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Call) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_wanted, watcher) = watch::channel(());
        let call = Call {
            engine: self.engine.clone(),
            url: self.url.clone(),
            cancellation: Arc::new(Unwanted(watcher)),
        };
        joined(SpawnedTask::spawn_blocking(move || work(&call))).await?
    }
}

pub(super) fn failed(mut error: KernelError) -> DataFusionError {
    while let KernelError::Backtraced { source, .. } = error {
        error = *source;
    }
    exec_datafusion_err!("its Delta log cannot be read: {error}")
}

struct Unwanted(watch::Receiver<()>);

impl CancellationToken for Unwanted {
    fn is_cancelled(&self) -> bool {
        self.0.has_changed().is_err()
    }

    fn cancelled_future(&self) -> CancelledFuture<'_> {
        let mut watcher = self.0.clone();
        Box::pin(async move { _ = watcher.changed().await })
    }
}

/// The crate's own executors refuse a runtime with one thread, or start a second runtime, whose
/// connections would die with it in the store's pool.
struct OnRuntime(Handle);

impl TaskExecutor for OnRuntime {
    type Guard<'a> = EnterGuard<'a>;

    fn block_on<T>(&self, task: T) -> T::Output
    where
        T: Future<Output: Send + 'static> + Send + 'static,
    {
        self.0.block_on(task)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        self.0.spawn(task);
    }

    fn spawn_blocking<T, R>(&self, task: T) -> BoxFuture<'_, KernelResult<R>>
    where
        T: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.0
            .spawn_blocking(task)
            .map_err(KernelError::join_failure)
            .boxed()
    }

    fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }
}
