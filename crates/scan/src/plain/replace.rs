//! Builds this crate's scan of the files that one of DataFusion's Parquet scans would read.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;

use super::exec::ManifestExec;
use crate::columns::Expr;
use crate::files::ParquetFiles;
use crate::flat::{FlatPlan, PlanRef, StoredTable, flatten_files, obstacle_in};
use crate::manifest::DataFile;

/// Returns a [`ManifestExec`] with `shares` partitions that can take the place of `plan`.
///
/// `filter` is a predicate that the caller applies to the result, and that the scan may use to skip
/// pages. Returns `None` unless `plan` is a plain Parquet scan, as a `ListingTable` makes, which
/// returns only columns, has no limit and promises no order.
pub fn replacement_of(
    plan: &PlanRef,
    filter: Option<&Expr>,
    shares: usize,
) -> Result<Option<PlanRef>> {
    let source = plan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    let config = source.and_then(|source| source.downcast_ref::<FileScanConfig>());
    let Some(config) = config.filter(|c| c.limit.is_none() && c.output_ordering.is_empty()) else {
        return Ok(None);
    };
    let Ok(FlatPlan {
        stored: StoredTable::Parquet(files),
        columns,
        steps,
        ..
    }) = flatten_files(config)?
    else {
        return Ok(None);
    };
    let columns = columns
        .iter()
        .map(|expr| expr.downcast_ref().map(Column::index));
    let Some(columns) = columns.collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    // A custom adapter or reader cannot be serialized, so the new plan could not go to a cluster.
    if !steps.is_empty() || files.adapter.is_some() || files.readers.is_some() {
        return Ok(None);
    }

    // Where the files' row counts are known, each task of a cluster opens only its own files.
    let rows = |file: &PartitionedFile| {
        let rows = &file.statistics.as_ref()?.num_rows;
        rows.get_value()
            .filter(|_| rows.is_exact() == Some(true))
            .map(|&rows| rows as u64)
    };
    let listed = config.file_groups.iter().flat_map(|group| group.iter());
    let rows: HashMap<_, _> = listed.map(|file| (file.path(), rows(file))).collect();
    let mut manifest = files.manifest.project(&columns)?;
    for file in &mut manifest.files {
        let rows = rows[&file.location.meta.location];
        *file = Arc::new(DataFile::new(file.location.clone(), rows));
    }
    // The plan above applies the filter once more, so the filter must give the same result twice.
    let is_repeatable = |filter: &&Expr| obstacle_in(filter).is_none();
    let files = ParquetFiles::new(manifest, files.settings);
    let exec = ManifestExec::try_new(files, filter.filter(is_repeatable).cloned(), shares)?;
    Ok(Some(Arc::new(exec)))
}
