//! Rewrites a footer for DataFusion's own scan, which believes all statistics that it is shown.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::common::Result;
use datafusion::parquet::arrow::{ProjectionMask, parquet_to_arrow_schema_by_columns};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};

use super::{statistics, trust};

/// Returns `footer` without those statistics of the top-level `columns` that our own reader would
/// ignore. A footer that has none, as most do, is not copied.
pub(crate) fn trusted_footer(
    footer: Arc<ParquetMetaData>,
    columns: &HashSet<String>,
) -> Result<Arc<ParquetMetaData>> {
    let mut changes = Vec::new();
    let leaves = footer.file_metadata().schema_descr().columns();
    for (leaf, column) in leaves.iter().enumerate() {
        let is_top_level = column.path().parts().len() == 1 && column.max_rep_level() == 0;
        if is_top_level && columns.contains(column.name()) {
            let chunks = changed_chunks(&footer, leaf)?.into_iter();
            changes.extend(chunks.map(|(group, chunk)| (group, leaf, chunk)));
        }
    }
    if changes.is_empty() {
        return Ok(footer);
    }
    let mut builder = Arc::unwrap_or_clone(footer).into_builder();
    // A footer from the cache may come with its page index.
    let (mut groups, mut index) = (builder.take_row_groups(), builder.take_column_index());
    for (group, leaf, chunk) in changes {
        let pages = index.as_mut().and_then(|i| i.get_mut(group)?.get_mut(leaf));
        if let Some(pages) = pages.filter(|_| chunk.column_index_offset().is_none()) {
            *pages = ColumnIndexMetaData::NONE;
        }
        groups[group].columns_mut()[leaf] = chunk;
    }
    let builder = builder.set_row_groups(groups).set_column_index(index);
    Ok(Arc::new(builder.build()))
}

/// Returns the chunks of `leaf` that must change, as they are to be, each with its row group.
fn changed_chunks(
    footer: &ParquetMetaData,
    leaf: usize,
) -> Result<Vec<(usize, ColumnChunkMetaData)>> {
    let schema = footer.file_metadata().schema_descr();
    let schema =
        parquet_to_arrow_schema_by_columns(schema, ProjectionMask::leaves(schema, [leaf]), None)?;
    let field = &schema.fields()[0];
    let groups: Vec<_> = footer.row_groups().iter().map(|g| (footer, g)).collect();
    let bounds = statistics::of_leaf(&groups, leaf, field, field.data_type())?;

    let mut changed = Vec::new();
    for (nth, group) in footer.row_groups().iter().enumerate() {
        let chunk = group.column(leaf);
        let stored = chunk.statistics();
        let has_bounds = stored.is_some_and(|s| s.min_bytes_opt().or(s.max_bytes_opt()).is_some());
        let is_rejected = match has_bounds {
            true => bounds.min.is_null(nth) || bounds.max.is_null(nth),
            false => chunk.column_index_offset().is_some() && !trust::in_pages(footer, chunk, leaf),
        };
        let uncounted = stored.filter(|s| s.null_count_opt().is_none() && field.is_nullable());
        let builder = || chunk.clone().into_builder();
        let builder = match uncounted {
            _ if is_rejected => (builder().clear_statistics())
                .set_column_index_offset(None)
                .set_column_index_length(None),
            Some(stored) if group.num_rows() > 1 => builder().set_statistics(with_one_null(stored)),
            Some(_) => builder().clear_statistics(),
            None => continue,
        };
        changed.push((nth, builder.build()?));
    }
    Ok(changed)
}

/// Returns `statistics` with a count of one NULL, which keeps the bounds of use where the true
/// count is missing. DataFusion takes a missing count for zero, and skips by a count only if it is
/// zero or that of all rows.
fn with_one_null(statistics: &Statistics) -> Statistics {
    fn counted<T: Clone>(of: &ValueStatistics<T>) -> ValueStatistics<T> {
        let (min, max) = (of.min_opt().cloned(), of.max_opt().cloned());
        ValueStatistics::new(min, max, None, Some(1), false)
    }
    match statistics {
        Statistics::Boolean(of) => Statistics::Boolean(counted(of)),
        Statistics::Int32(of) => Statistics::Int32(counted(of)),
        Statistics::Int64(of) => Statistics::Int64(counted(of)),
        Statistics::Int96(of) => Statistics::Int96(counted(of)),
        Statistics::Float(of) => Statistics::Float(counted(of)),
        Statistics::Double(of) => Statistics::Double(counted(of)),
        Statistics::ByteArray(of) => Statistics::ByteArray(counted(of)),
        Statistics::FixedLenByteArray(of) => Statistics::FixedLenByteArray(counted(of)),
    }
}
