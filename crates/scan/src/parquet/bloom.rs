//! Rules out a row group by its bloom filters, for `WHERE id = 7` and `WHERE id IN (...)`.
//!
//! A filter that is missing, damaged or too large is ignored, which only costs time.

use std::collections::HashSet;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::datasource::physical_plan::parquet::BloomFilterStatistics;
use datafusion::parquet::bloom_filter::Sbbf;
use datafusion::physical_expr::utils::{Guarantee, LiteralGuarantee};

use super::file::RowGroup;
use super::header;
use super::panics::contained;
use super::projection::{ColumnOrigin, FileProjection};
use crate::bounds::value_type;
use crate::columns::Expr;

/// The size of a read that is enough for a bloom filter's header.
const HEADER_BYTES: u64 = 64;

/// The values to look up in bloom filters. Each element is the index of an early column, and the
/// only values that a matching row can have in that column.
pub(super) struct BloomProbe(Vec<(usize, HashSet<ScalarValue>)>);

impl BloomProbe {
    /// Collects the values from `filters`, which are expressions on the early columns in `schema`.
    pub fn new(filters: &[Expr], schema: &Schema) -> Self {
        let listed = |found: LiteralGuarantee| {
            let column = schema.index_of(&found.column.name).ok()?;
            // Floats and decimals are left out. −0.0 equals 0.0 but has another hash, and a
            // decimal's hash depends on how it is stored.
            let data_type = value_type(schema.field(column).data_type());
            let is_hashable =
                data_type.is_integer() || data_type.is_string() || data_type.is_binary();
            (is_hashable && found.guarantee == Guarantee::In).then_some((column, found.literals))
        };
        let guarantees = filters.iter().flat_map(LiteralGuarantee::analyze);
        Self(guarantees.filter_map(listed).collect())
    }

    /// Returns false if a bloom filter proves that no row of `group` passes the query's filters.
    pub async fn may_match(&self, group: &RowGroup, projection: &FileProjection) -> Result<bool> {
        let chunks = group.metadata().columns();
        let leaves = projection.plan.leaves.iter();
        // Ruling the group out saves at most the bytes of the chunks that would be read.
        let saving: u64 = leaves
            .map(|&leaf| chunks[leaf].compressed_size() as u64)
            .sum();
        for (column, values) in &self.0 {
            let data_type = projection.plan.schema.field(*column).data_type();
            if let ColumnOrigin::Stored {
                bounded_by: Some((leaf, field)),
                ..
            } = projection.origin(*column)
                && hashes_alike(field.data_type(), data_type)
                && let Some(filter) = fetch(group, *leaf, saving).await?
            {
                let (mut statistics, name) = (BloomFilterStatistics::new(), Column::from_name(""));
                statistics.insert("", filter, chunks[*leaf].column_type(), 0);
                let verdicts = statistics.contained(&name, values);
                if verdicts.is_some_and(|verdicts| verdicts.false_count() > 0) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

/// Returns whether a value of the table's type has the same hash as in the file's type.
fn hashes_alike(stored: &DataType, wanted: &DataType) -> bool {
    let (stored, wanted) = (value_type(stored), value_type(wanted));
    stored == wanted || stored.is_string() && wanted.is_string()
}

/// Fetches the bloom filter of `leaf`. Returns `None` if the chunk has no usable filter, or one
/// that is no smaller than `saving`, the number of bytes that it could save.
async fn fetch(group: &RowGroup, leaf: usize, saving: u64) -> Result<Option<Sbbf>> {
    let (chunk, object) = (group.metadata().column(leaf), &group.file.object);
    let size = object.location.meta.size;
    let start = chunk
        .bloom_filter_offset()
        .and_then(|at| u64::try_from(at).ok());
    let Some(start) = start.filter(|&start| start > 0 && start < size) else {
        return Ok(None);
    };
    let len = match chunk.bloom_filter_length() {
        Some(len) => u64::try_from(len).ok(),
        None => {
            let head = object.fetch_one(start..size.min(start + HEADER_BYTES));
            header::bloom_filter_bytes(&head.await?)
        }
    };
    let Some(len) = len.filter(|&len| len > 0 && len < saving && start + len <= size) else {
        return Ok(None);
    };
    let bytes = object.fetch_one(start..start + len).await?;
    let filter = contained("a bloom filter", || Ok(Sbbf::from_bytes(&bytes)?)).ok();
    Ok(filter.filter(|filter| filter.num_blocks() > 0))
}
