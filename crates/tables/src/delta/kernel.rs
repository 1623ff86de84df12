//! Calls `delta_kernel` from async code.
//!
//! The kernel's API blocks. So each call runs on a blocking thread, while the session's runtime
//! does the call's I/O.

use std::num::NonZero;
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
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

use crate::address::Address;
use skyline_scan::{REMOTE_CONCURRENCY, await_task};

/// The number of rows in the batches in which the kernel reads the log.
const BATCH_ROWS: usize = 8192;

/// The kernel's engine, set up to read the log of one table.
pub(super) struct DeltaKernel {
    engine: Arc<dyn Engine>,
    url: Url,
}

/// What a closure that is passed to [`DeltaKernel::run`] needs in order to call the kernel.
pub(super) struct KernelCall {
    pub engine: Arc<dyn Engine>,
    /// The URL of the table's folder, as the engine knows it.
    pub url: Url,
    /// The token that tells the kernel to stop once nobody waits for the result.
    pub cancellation: CancellationTokenRef,
}

impl DeltaKernel {
    /// Sets up an engine for the table at `root` in `store`. Must be called within a Tokio runtime.
    pub fn new(mut store: Arc<dyn ObjectStore>, root: &Address) -> Self {
        let mut url = root.url(true);
        // The kernel takes a `%` in a listed key for an escape. So if the table's own path has one,
        // the kernel is given a store whose root is the table's folder.
        if root.path.as_ref().contains('%') {
            store = Arc::new(PrefixStore::new(store, root.path.clone()));
            url = Url::clone(ObjectStoreUrl::local_filesystem().as_ref());
        }
        let count = |count| NonZero::new(count).unwrap_or(NonZero::<usize>::MIN);
        let engine = DefaultEngineBuilder::new(store)
            .with_task_executor(Arc::new(RuntimeExecutor(Handle::current())))
            .with_batch_size(count(BATCH_ROWS))
            .with_buffer_size(count(REMOTE_CONCURRENCY));
        let engine = Arc::new(engine.build());
        Self { engine, url }
    }

    /// Runs `work` on a blocking thread. Dropping the future cancels the token that `work` is
    /// given.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&KernelCall) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_cancel_on_drop, watcher) = watch::channel(());
        let call = KernelCall {
            engine: self.engine.clone(),
            url: self.url.clone(),
            cancellation: Arc::new(CancelOnDrop(watcher)),
        };
        await_task(SpawnedTask::spawn_blocking(move || work(&call))).await?
    }
}

/// Converts an error of the kernel, without its backtrace. The error keeps its kind, which tells a
/// failing store from a damaged log.
pub(super) fn kernel_error(mut error: KernelError) -> DataFusionError {
    while let KernelError::Backtraced { source, .. } = error {
        error = *source;
    }
    let cause: DataFusionError = match error {
        KernelError::ObjectStore(cause) => cause.into(),
        KernelError::IOError(cause) => cause.into(),
        KernelError::Arrow(cause) => cause.into(),
        KernelError::Parquet(cause) => cause.into(),
        KernelError::MalformedJson(cause) => ArrowError::JsonError(cause.to_string()).into(),
        KernelError::FileNotFound(_) => {
            std::io::Error::new(std::io::ErrorKind::NotFound, error.to_string()).into()
        }
        _ => return exec_datafusion_err!("its Delta log cannot be read: {error}"),
    };
    cause.context("its Delta log cannot be read")
}

/// A token that is cancelled when the sender of its channel is dropped.
struct CancelOnDrop(watch::Receiver<()>);

impl CancellationToken for CancelOnDrop {
    fn is_cancelled(&self) -> bool {
        self.0.has_changed().is_err()
    }

    fn cancelled_future(&self) -> CancelledFuture<'_> {
        let mut watcher = self.0.clone();
        Box::pin(async move { _ = watcher.changed().await })
    }
}

/// An executor that runs the kernel's I/O on the session's runtime.
///
/// The default engine's own executors either refuse a runtime with one thread, or start a second
/// runtime. Connections made on a second runtime would stay in the store's pool after it has ended.
struct RuntimeExecutor(Handle);

impl TaskExecutor for RuntimeExecutor {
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
