//! Lets a table from `CREATE EXTERNAL TABLE` follow the columns of its files or its log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};

use crate::provider::ManifestTable;

/// The number of files beyond which listing a folder takes more than one request.
const MANY_FILES: usize = 1000;
/// The time for which statements are planned with the columns that a folder of [`MANY_FILES`] was
/// last seen to have. A Flight client plans each query up to three times.
const COLUMNS_KEPT: Duration = Duration::from_secs(60);

/// An extension of a session's configuration, with which each statement sees the present columns of
/// the registered tables.
///
/// A table is then read when the statement is planned, and the first run scans what was read. So it
/// suits only sessions that run each statement at once, and not those that keep a `DataFrame`.
#[derive(Debug)]
pub struct FollowSchemas;

/// The columns that a table was seen to have.
#[derive(Clone, Debug)]
pub(crate) struct SeenColumns {
    at: Instant,
    schema: SchemaRef,
    partitions: Vec<String>,
}

impl ManifestTable {
    /// Returns a registered table with the columns that it has now.
    ///
    /// If the table cannot be read, its scan fails. The lookup does not, so that the table can still
    /// be listed, dropped or replaced.
    pub(crate) async fn followed(&self, session: &dyn Session) -> Arc<dyn TableProvider> {
        let seen = self.shared.columns.lock().clone();
        if let Some(seen) = seen.filter(|seen| seen.at.elapsed() < COLUMNS_KEPT) {
            return Arc::new(self.with_columns(seen.schema, seen.partitions));
        }
        let latest = self.source.latest(session).await;
        let table = match &latest {
            // A folder that has been emptied has no columns, and keeps those that it had.
            Ok((manifest, partitions)) if !manifest.schema.fields().is_empty() => {
                let table = self.with_columns(manifest.table_schema(), partitions.clone());
                if manifest.version.is_none() && manifest.files.len() > MANY_FILES {
                    *self.shared.columns.lock() = Some(SeenColumns {
                        at: Instant::now(),
                        schema: table.schema(),
                        partitions: partitions.clone(),
                    });
                }
                table
            }
            _ => self.with_columns(self.schema(), self.partitions.clone()),
        };
        Arc::new(table.opened_with(latest.map(|latest| latest.0), session))
    }
}
