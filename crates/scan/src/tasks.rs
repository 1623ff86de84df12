//! What all code that reads in parallel tasks shares.

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};

/// Reads under way at once on object storage, where each mostly waits.
pub const REMOTE_CONCURRENCY: usize = 128;

/// Waits for a task. A panic in a decoder becomes an error of the query.
pub async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join()
        .await
        .map_err(|error| exec_datafusion_err!("the skyline failed: {error}"))
}
