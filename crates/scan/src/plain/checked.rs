//! *Checked* scans: DataFusion's own Parquet scans, kept from skipping rows by false statistics.
//!
//! Left alone, such a scan believes whatever a footer says, and reasons wrongly even from true
//! bounds. A checked scan skips only what this crate's reader would skip:
//!
//! | Rows would be lost to | The check |
//! |---|---|
//! | A file's statistics, which also answer aggregates | [`checked`] makes them estimates |
//! | False bounds of row groups and pages | [`TrustedFooters`] takes them out of the footer |
//! | A missing count of NULLs, taken for zero | [`TrustedFooters`] puts in a harmless one |
//! | NaN, or a cast that does not keep order | [`PruningRule`] hides the predicate from pruning |
//!
//! The first check must come before DataFusion's optimizer rules, which use the statistics. The
//! others must come after them, since they bring the predicate and the dynamic filters of joins and
//! of `ORDER BY ... LIMIT`. In between, a checked scan is known by a mark among its options.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::TableParquetOptions;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileScanConfig, FileScanConfigBuilder, FileSource, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionStateBuilder;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::expressions::{case, lit};
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{conjunction, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::columns::{Expr, used_columns};
use crate::flat::PlanRef;
use crate::parquet::trusted_footer;
use crate::pruning::{has_order_breaking_cast, nans_pass};

/// The mark of a checked scan, which is an option for a column of this name. Such an option has no
/// effect, and unlike a wrapper it stays with a `ListingTable` on its way to a cluster.
const MARK: &str = "__skyline_checked";

/// Returns the option of `CREATE EXTERNAL TABLE`, with its value, that makes the scans of a Parquet
/// table checked ones.
pub fn checked_table_option() -> (String, String) {
    let key = format!("format.bloom_filter_enabled::{MARK}");
    (key, "false".into())
}

/// Marks the options of a scan as those of a checked one.
pub(super) fn mark(options: &mut TableParquetOptions) {
    let columns = &mut options.column_specific_options;
    columns.entry(MARK.into()).or_default();
}

/// Returns the parts of `plan` if it is one of DataFusion's Parquet scans.
fn parquet_scan(plan: &PlanRef) -> Option<(&FileScanConfig, &ParquetSource)> {
    plan.downcast_ref::<DataSourceExec>()?
        .downcast_to_file_source()
}

/// Returns whether `plan` is a Parquet scan that has the mark.
pub fn is_checked(plan: &PlanRef) -> bool {
    parquet_scan(plan).is_some_and(|(_, source)| {
        let options = source.table_parquet_options();
        options.column_specific_options.contains_key(MARK)
    })
}

/// Returns `plan` as a checked scan if it is one of DataFusion's Parquet scans, and otherwise as it
/// is. The plan must not be optimized yet, and the session must have the [`PruningRule`].
pub fn checked(plan: PlanRef) -> Transformed<PlanRef> {
    let Some((config, source)) = parquet_scan(&plan) else {
        return Transformed::no(plan);
    };
    let mut options = source.table_parquet_options().clone();
    mark(&mut options);
    let source = source.clone().with_table_parquet_options(options);

    let stored = config.file_schema().fields().len();
    let (mut groups, mut whole) = (config.file_groups.clone(), config.statistics());
    loosen(&mut whole, stored);
    for group in &mut groups {
        if let Some(statistics) = group.statistics_mut() {
            loosen(statistics, stored);
        }
        for file in 0..group.len() {
            if let Some(statistics) = &mut group[file].statistics {
                loosen(Arc::make_mut(statistics), stored);
            }
        }
    }
    let config = with_source(config, source)
        .with_file_groups(groups)
        .with_statistics(whole);
    Transformed::yes(DataSourceExec::from_data_source(config.build()))
}

/// Turns what writers said of the values of the first `stored` columns into estimates, by which
/// DataFusion plans joins but neither skips nor answers. The other columns are partition columns.
fn loosen(statistics: &mut Statistics, stored: usize) {
    for column in statistics.column_statistics.iter_mut().take(stored) {
        let (min, max) = (&mut column.min_value, &mut column.max_value);
        // DataFusion fails to estimate a filter's rows from crossed bounds.
        (*min, *max) = match min.get_value() > max.get_value() {
            true => (Precision::Absent, Precision::Absent),
            false => (min.clone().to_inexact(), max.clone().to_inexact()),
        };
        column.null_count = column.null_count.to_inexact();
        column.distinct_count = column.distinct_count.to_inexact();
    }
}

/// Returns a Parquet scan with the bounds of its row groups and pages turned off. This stands in
/// for [`TrustedFooters`] on a cluster, to which a factory of readers cannot be sent.
pub(super) fn without_bounds(plan: PlanRef) -> PlanRef {
    match parquet_scan(&plan) {
        Some((config, source)) => {
            let config = with_source(config, ignoring_bounds(source.clone()));
            DataSourceExec::from_data_source(config.build())
        }
        None => plan,
    }
}

fn ignoring_bounds(source: ParquetSource) -> ParquetSource {
    let mut options = source.table_parquet_options().clone();
    (options.global.pruning, options.global.enable_page_index) = (false, false);
    source.with_table_parquet_options(options)
}

fn with_source(config: &FileScanConfig, source: ParquetSource) -> FileScanConfigBuilder {
    FileScanConfigBuilder::from(config.clone()).with_source(Arc::new(source))
}

/// The physical optimizer rule that keeps each checked scan with a predicate from pruning wrongly.
#[derive(Debug)]
pub struct PruningRule;

impl PruningRule {
    /// Puts the rule last among the builder's physical optimizer rules, and removes any earlier
    /// copy.
    pub fn install(builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != Self.name());
        rules.push(Arc::new(Self));
    }
}

impl PhysicalOptimizerRule for PruningRule {
    fn optimize(&self, plan: PlanRef, _: &ConfigOptions) -> Result<PlanRef> {
        let guard = |plan: PlanRef| {
            let scan = parquet_scan(&plan).filter(|_| is_checked(&plan));
            let Some(((config, source), predicate)) = scan.zip(scan.and_then(|s| s.1.filter()))
            else {
                return Ok(Transformed::no(plan));
            };
            let columns = collect_columns(&predicate);
            let columns = Arc::new(columns.iter().map(|c| c.name().to_owned()).collect());
            let schema = source.table_schema().table_schema();
            let source = source.with_predicate(sound(&predicate, schema, config.limit.is_some())?);
            let source = match source.parquet_file_reader_factory().cloned() {
                Some(inner) => source
                    .with_parquet_file_reader_factory(Arc::new(TrustedFooters { inner, columns })),
                None => ignoring_bounds(source),
            };
            let config = with_source(config, source).build();
            Ok(Transformed::yes(
                DataSourceExec::from_data_source(config) as PlanRef
            ))
        };
        plan.transform_up(guard).data()
    }

    fn name(&self) -> &str {
        "skyline_sound_pruning"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns a predicate that passes the same rows as `predicate`, and by which true bounds never
/// skip one of them. Each conjunct that could mislead is put inside a `CASE`, which DataFusion
/// evaluates but does not prune by. For a float `x` and an integer `n`:
///
/// ```text
/// x > 5 AND n = 1      →   CASE WHEN x > 5 THEN true ELSE false END AND n = 1
/// x > 5 AND x < 9      →   unchanged, since no NaN passes both
/// ```
///
/// A scan that `has_limit` also counts on all rows of a row group to pass if its bounds do. A NaN
/// that fails would break that, so there every conjunct on floats is hidden.
fn sound(predicate: &Expr, schema: &Schema, has_limit: bool) -> Result<Expr> {
    let hidden = |part: &Expr| case(None, vec![(part.clone(), lit(true))], Some(lit(false)));
    // The scan finds the predicate's columns by their names, whatever their indices are.
    let Ok(bound) = reassign_expr_columns(predicate.clone(), schema) else {
        return hidden(predicate);
    };
    let conjuncts = split_conjunction(&bound);
    let nan_matters = |column: usize| match has_limit {
        true => crate::value_type(schema.field(column).data_type()).is_floating(),
        false => nans_pass(&conjuncts, column, schema) != [false; 2],
    };
    let parts = split_conjunction(predicate).into_iter().zip(&conjuncts);
    let parts = parts.map(|(part, &bound)| {
        let mut columns = used_columns([bound].into_iter()).into_iter();
        match has_order_breaking_cast(bound, schema) || columns.any(nan_matters) {
            true => hidden(part),
            false => Ok(part.clone()),
        }
    });
    Ok(conjunction(parts.collect::<Result<Vec<_>>>()?))
}

/// Wraps a factory of readers, or one of its readers, so that footers come with only those
/// statistics of some columns that can be trusted.
#[derive(Debug)]
struct TrustedFooters<T> {
    inner: T,
    /// The names of the columns that the scan's predicate uses.
    columns: Arc<HashSet<String>>,
}

impl ParquetFileReaderFactory for TrustedFooters<Arc<dyn ParquetFileReaderFactory>> {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_bytes: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(TrustedFooters {
            inner: (self.inner).create_reader(partition, file, footer_bytes, metrics)?,
            columns: self.columns.clone(),
        }))
    }
}

impl AsyncFileReader for TrustedFooters<Box<dyn AsyncFileReader + Send>> {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.inner.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.inner.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        let footer = async move {
            let footer = self.inner.get_metadata(options).await?;
            trusted_footer(footer, &self.columns).map_err(|e| ParquetError::External(e.into()))
        };
        footer.boxed()
    }
}
