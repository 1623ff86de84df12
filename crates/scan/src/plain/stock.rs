//! Plans the *stock* scan, which is DataFusion's own Parquet scan, for the manifest of a folder.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, FieldRef, UInt64Type};
use datafusion::catalog::Session;
use datafusion::common::config::TableParquetOptions;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics};
use datafusion::datasource::physical_plan::parquet::CachedParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfigBuilder, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

use super::layout::FileScanLayout;
use crate::manifest::Manifest;
use crate::parquet::{DurationAdapterFactory, PageCacheFolder, PageNotingFactory};

/// The greatest product of files and columns for which the scan gets each file's statistics.
/// DataFusion takes 400 bytes for each, so a larger table gives it only the total row count.
const MOST_STATISTICS: usize = 100_000;

/// What it takes, beside the manifest, to plan DataFusion's own scan of a folder. It is saved when
/// the table is planned, since the optimizer rule that uses it has no session.
#[derive(Clone)]
pub struct StockScan {
    /// The names of the table's partition columns.
    partitions: Vec<String>,
    options: TableParquetOptions,
    runtime: Arc<RuntimeEnv>,
    page_cache: Option<Arc<PageCacheFolder>>,
}

impl StockScan {
    /// Saves what the scan of `manifest` will need. `partitions` names the partition columns.
    ///
    /// Returns `None` for a Delta or Iceberg table, whose deletes and field ids DataFusion does not
    /// know.
    pub fn new(
        manifest: &Manifest,
        partitions: &[String],
        mut options: TableParquetOptions,
        session: &dyn Session,
    ) -> Option<Self> {
        options.global.coerce_int96 = manifest.int96.unit.clone();
        options.global.coerce_int96_tz = manifest.int96.zone.clone();
        super::checked::mark(&mut options);
        manifest.identities.is_none().then(|| Self {
            partitions: partitions.to_vec(),
            options,
            runtime: session.runtime_env().clone(),
            page_cache: session.config().get_extension(),
        })
    }

    /// Plans DataFusion's scan of the manifest's files, in at most `groups` partitions.
    pub(crate) fn plan(
        &self,
        manifest: &Manifest,
        groups: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(first) = manifest.files.first() else {
            return Ok(Arc::new(EmptyExec::new(manifest.schema.clone())));
        };
        let layout = FileScanLayout::new(manifest, &self.partitions);
        let table = layout.table()?;

        let is_detailed = manifest.files.len() * manifest.columns.len() <= MOST_STATISTICS;
        let mut files = Vec::new();
        for (index, data_file) in manifest.files.iter().enumerate() {
            let mut file = layout.file(index)?;
            if is_detailed {
                let columns = layout
                    .stored
                    .iter()
                    .map(|&c| column_statistics(manifest, index, c));
                file = file.with_statistics(Arc::new(Statistics {
                    num_rows: exactly(data_file.rows.map(|rows| rows as usize)),
                    total_byte_size: Precision::Absent,
                    column_statistics: columns.collect(),
                }));
            }
            files.push(file);
        }
        let of_files = files.iter().filter_map(|file| file.statistics.as_deref());
        let statistics = Statistics::try_merge_iter(of_files, table.table_schema())?
            .with_num_rows(exactly(manifest.live_rows().map(|rows| rows as usize)));

        let url = first.location.store.as_ref();
        let cache = self.runtime.cache_manager.get_file_metadata_cache();
        let readers = CachedParquetFileReaderFactory::new(self.runtime.object_store(url)?, cache);
        let mut readers: Arc<dyn ParquetFileReaderFactory> = Arc::new(readers);
        if let Some(cache) = self
            .page_cache
            .clone()
            .filter(|_| first.location.is_remote())
        {
            let (inner, store) = (readers, first.location.store.clone());
            readers = Arc::new(PageNotingFactory {
                inner,
                store,
                cache,
            });
        }
        let mut source = ParquetSource::new(table)
            .with_table_parquet_options(self.options.clone())
            .with_parquet_file_reader_factory(readers);
        if let Some(bytes) = self.options.global.metadata_size_hint {
            source = source.with_metadata_size_hint(bytes);
        }
        let config = FileScanConfigBuilder::new(url.clone(), Arc::new(source))
            .with_file_groups(FileGroup::new(files).split_files(groups))
            .with_expr_adapter(
                has_durations(manifest).then(|| Arc::new(DurationAdapterFactory) as _),
            )
            .with_statistics(statistics)
            .with_projection_indices(Some(layout.projection()))?;
        Ok(DataSourceExec::from_data_source(config.build()))
    }
}

/// Returns whether the table has a column of durations. Some writers store those as times of day,
/// which only the [`DurationAdapterFactory`] adapter reads correctly.
pub(super) fn has_durations(manifest: &Manifest) -> bool {
    let is_duration = |field: &FieldRef| matches!(field.data_type(), DataType::Duration(_));
    manifest.schema.fields().iter().any(is_duration)
}

fn exactly<T: std::fmt::Debug + Clone + Eq + PartialOrd>(value: Option<T>) -> Precision<T> {
    value.map_or(Precision::Absent, Precision::Exact)
}

/// Returns the statistics of one column of one file, in DataFusion's form.
///
/// DataFusion answers `min` and `max` from these statistics, so it gets only bounds that are values
/// of the column. The bounds of floats leave out NaN, and those of strings may be cut short.
fn column_statistics(manifest: &Manifest, file: usize, column: usize) -> ColumnStatistics {
    let Some(stats) = &manifest.columns[column] else {
        return ColumnStatistics::new_unknown();
    };
    let data_type = manifest.schema.field(column).data_type();
    let bound = |bound: &ArrayRef| {
        let is_exact = data_type.is_primitive() && !data_type.is_floating();
        let value =
            (is_exact && bound.is_valid(file)).then(|| ScalarValue::try_from_array(bound, file));
        exactly(value.and_then(Result::ok))
    };
    let nulls = stats.bounds.nulls.as_primitive::<UInt64Type>();
    ColumnStatistics::new_unknown()
        .with_null_count(exactly(
            nulls.is_valid(file).then(|| nulls.value(file) as usize),
        ))
        .with_min_value(bound(&stats.bounds.min))
        .with_max_value(bound(&stats.bounds.max))
}
