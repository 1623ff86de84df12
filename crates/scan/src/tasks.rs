//! Helpers for all code that reads in parallel tasks.

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};

/// The number of reads to have under way at once on object storage, where each mostly waits.
pub const REMOTE_CONCURRENCY: usize = 128;

/// Waits for a task and returns its result. A panic in the task, such as a decoder's on a corrupt
/// file, becomes an error of the query.
pub async fn await_task<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join()
        .await
        .map_err(|error| exec_datafusion_err!("the skyline failed: {error}"))
}
