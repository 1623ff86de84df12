//! Rules out a row group by its bloom filters, for `WHERE id = 7` and `WHERE id IN (...)`.

use std::collections::HashSet;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::datasource::physical_plan::parquet::BloomFilterStatistics;
use datafusion::parquet::bloom_filter::Sbbf;
use datafusion::physical_expr::utils::{Guarantee, LiteralGuarantee};

use super::file::Group;
use super::header;
use super::shape::{Origin, Shape};
use crate::bounds::value_type;
use crate::columns::Expr;

/// Enough for a bloom filter's header.
const HEADER_BYTES: u64 = 64;

/// The early columns that a matching row can have only a few values in, with those values.
pub(super) struct Wanted(Vec<(usize, HashSet<ScalarValue>)>);

impl Wanted {
    pub fn new(filters: &[Expr], schema: &Schema) -> Self {
        let listed = |found: LiteralGuarantee| {
            let column = schema.index_of(&found.column.name).ok()?;
            // −0.0 equals 0.0 but has another hash, and a decimal's depends on how it is stored.
            let data_type = value_type(schema.field(column).data_type());
            let is_hashable =
                data_type.is_integer() || data_type.is_string() || data_type.is_binary();
            (is_hashable && found.guarantee == Guarantee::In).then_some((column, found.literals))
        };
        let guarantees = filters.iter().flat_map(LiteralGuarantee::analyze);
        Self(guarantees.filter_map(listed).collect())
    }

    pub async fn may_be_in(&self, group: &Group, shape: &Shape) -> Result<bool> {
        let chunks = group.metadata().columns();
        let leaves = shape.decoding.leaves.iter();
        let at_stake: u64 = leaves
            .map(|&leaf| chunks[leaf].compressed_size() as u64)
            .sum();
        for (column, values) in &self.0 {
            let data_type = shape.decoding.schema.field(*column).data_type();
            if let Origin::Stored {
                bounded_by: Some((leaf, field)),
                ..
            } = shape.origin(*column)
                && hashes_alike(field.data_type(), data_type)
                && let Some(filter) = fetch(group, *leaf, at_stake).await?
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

fn hashes_alike(stored: &DataType, wanted: &DataType) -> bool {
    let (stored, wanted) = (value_type(stored), value_type(wanted));
    stored == wanted || stored.is_string() && wanted.is_string()
}

/// `None` if the chunk has no filter, or one that costs more than the `at_stake` that it can save.
async fn fetch(group: &Group, leaf: usize, at_stake: u64) -> Result<Option<Sbbf>> {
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
    let Some(len) = len.filter(|&len| len > 0 && len < at_stake && start + len <= size) else {
        return Ok(None);
    };
    let filter = Sbbf::from_bytes(&object.fetch_one(start..start + len).await?).ok();
    Ok(filter.filter(|filter| filter.num_blocks() > 0))
}
