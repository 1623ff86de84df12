//! Builds our own scan of the files that one of DataFusion's Parquet scans would read.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;

use super::exec::ManifestExec;
use crate::columns::Expr;
use crate::files::ParquetFiles;
use crate::flat::{FlatPlan, Stored, flatten_files, obstacle_in};
use crate::manifest::DataFile;

type Plan = Arc<dyn ExecutionPlan>;

/// `None` unless it is a plain scan of a `ListingTable`, which promises no order.
pub fn replacement_of(plan: &Plan, filter: Option<&Expr>, shares: usize) -> Result<Option<Plan>> {
    let source = plan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    let config = source.and_then(|source| source.downcast_ref::<FileScanConfig>());
    let Some(config) = config.filter(|c| c.limit.is_none() && c.output_ordering.is_empty()) else {
        return Ok(None);
    };
    let Ok(FlatPlan {
        stored: Stored::Parquet(files),
        columns,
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
    // Those cannot travel to a cluster.
    if files.adapter.is_some() || files.readers.is_some() {
        return Ok(None);
    }

    // With their rows known, each task opens only its own files.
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
    // The plan above applies the filter once more, so it must give the same both times.
    let is_steady = |filter: &&Expr| obstacle_in(filter).is_none();
    let files = ParquetFiles::new(manifest, files.settings);
    let exec = ManifestExec::try_new(files, filter.filter(is_steady).cloned(), shares)?;
    Ok(Some(Arc::new(exec)))
}
