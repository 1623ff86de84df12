//! Guesses the rows of a plan, to decide which side of a join is sampled and which is held.
//!
//! DataFusion's own estimates assume that every filter keeps a fifth of the rows, and know nothing
//! of text files. What matters here is how much would have to be read, so filters are ignored. A
//! wrong guess costs time or memory, and never a row.

use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};

use crate::flat::PlanRef;
use crate::plain::ManifestExec;

/// A plan with no more rows than this may be held in memory, however small the sampled table is.
pub(super) const SMALL_ROWS: u64 = 1 << 16;
/// A file whose rows are unknown is taken to have one for so many bytes.
const ROW_BYTES: u64 = 32;
/// Each of the two stages of a `GROUP BY` is taken to divide the rows by this.
const ROWS_FOR_A_GROUP: u64 = 4;

/// Returns a rough guess at the rows that `plan` gives, as if its filters kept them all.
pub fn estimated_rows(plan: &PlanRef) -> u64 {
    let below = || plan.children().into_iter().map(estimated_rows);
    let rows = if let Some(exec) = plan.downcast_ref::<ManifestExec>() {
        let files = exec.files.manifest.files.iter();
        files
            .map(|file| file.rows.unwrap_or(file.location.meta.size / ROW_BYTES))
            .sum()
    } else if plan.children().is_empty() {
        known_rows(plan).unwrap_or_else(|| file_bytes(plan) / ROW_BYTES)
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        match aggregate.group_expr().is_empty() {
            true => 1,
            false => below().sum::<u64>() / ROWS_FOR_A_GROUP,
        }
    } else if plan.is::<UnionExec>() {
        below().fold(0, u64::saturating_add)
    } else {
        below().max().unwrap_or(0)
    };
    plan.fetch().map_or(rows, |limit| rows.min(limit as u64))
}

fn known_rows(scan: &PlanRef) -> Option<u64> {
    let statistics = StatisticsContext::new()
        .compute(scan.as_ref(), &StatisticsArgs::new())
        .ok()?;
    statistics.num_rows.get_value().map(|&rows| rows as u64)
}

fn file_bytes(scan: &PlanRef) -> u64 {
    let source = scan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    let config = source.and_then(|source| source.downcast_ref::<FileScanConfig>());
    let groups = config.into_iter().flat_map(|config| &config.file_groups);
    groups
        .flat_map(|group| group.iter())
        .map(|file| file.effective_size())
        .sum()
}
