//! Cuts a page into smaller blocks, where its rows can be read without the rest of it.
//!
//! A sample needs a number of blocks, however many rows each has. Most pages must be decompressed
//! whole, so a smaller block would save little. But in a plain page that Snappy could not shrink,
//! and that has no NULL, the place of each row follows from its number. From a local file,
//! `snappy.rs` then reads just the rows of the block. A page with a checksum is still read whole,
//! which the footer cannot foretell.

use std::ops::Range;

use datafusion::parquet::basic::Compression;

use super::values::ColumnFormat;
use crate::parquet::file::RowGroup;
use crate::parquet::projection::SkimPlan;

/// The least number of rows in a part of a page. Reading them costs about as much as finding them.
const LEAST_PART_ROWS: usize = 4096;

/// Returns the block that holds `row`, within the `page` of the largest column of a local file. All
/// rows count from the first of `group`. The result depends on nothing but the footer.
pub(in crate::parquet) fn block_in(
    page: Range<usize>,
    row: usize,
    group: &RowGroup,
    skim: &SkimPlan,
) -> Range<usize> {
    let is_wrapped = |column: &Option<(usize, ColumnFormat)>| {
        column.as_ref().is_some_and(|(leaf, format)| {
            let chunk = group.metadata().column(*leaf);
            let nulls = chunk.statistics().and_then(|known| known.null_count_opt());
            // Codes take fewer bytes than values, unless their dictionary has an entry for each.
            let has_values =
                |width: usize| chunk.uncompressed_size() as usize / width >= group.rows();
            chunk.compression() == Compression::SNAPPY
                && chunk.compressed_size() >= chunk.uncompressed_size()
                && format.width().is_some_and(has_values)
                && nulls.is_none_or(|nulls| nulls == 0)
        })
    };
    match skim.direct.iter().all(is_wrapped) {
        true => part_of(page, row),
        false => page,
    }
}

/// Cuts `page` into parts of nearly one size, and returns the one that holds `row`.
fn part_of(page: Range<usize>, row: usize) -> Range<usize> {
    let len = page.len().div_ceil((page.len() / LEAST_PART_ROWS).max(1));
    let start = row - (row - page.start) % len;
    start..page.end.min(start + len)
}

#[test]
fn the_parts_of_a_page_hold_each_row_once() {
    for len in [1, 4095, 4096, 8191, 8193, 20_000, 122_881] {
        let (page, mut last) = (7..7 + len, 7..7);
        for row in page.clone() {
            let part = part_of(page.clone(), row);
            assert!(part.contains(&row) && (part == last || part.start == last.end));
            last = part;
        }
        assert_eq!(last.end, page.end);
    }
}
