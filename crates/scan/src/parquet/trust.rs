//! Decides whether the minima and maxima that a writer left in a file are true bounds.
//!
//! A false bound would make a query skip rows of the answer, while an ignored bound only costs
//! time. So `statistics.rs` uses bounds only where their order is known and their writer has no
//! known bug.

use datafusion::parquet::basic::{ColumnOrder, SortOrder, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

/// Returns whether the bounds of a column chunk in the footer can be trusted.
///
/// Old writers compared all values as signed numbers or signed bytes. So bounds in the deprecated
/// fields that those writers filled are true only for signed numbers.
pub(super) fn in_chunk(file: &ParquetMetaData, chunk: &ColumnChunkMetaData, leaf: usize) -> bool {
    let is_modern = chunk
        .statistics()
        .is_some_and(|s| !s.is_min_max_deprecated());
    (is_modern || is_signed_number(chunk)) && in_pages(file, chunk, leaf)
}

/// Returns whether the bounds of a column chunk's pages can be trusted.
pub(super) fn in_pages(file: &ParquetMetaData, chunk: &ColumnChunkMetaData, leaf: usize) -> bool {
    let file = file.file_metadata();
    let is_ordered = match file.column_orders().and_then(|orders| orders.get(leaf)) {
        Some(ColumnOrder::TYPE_DEFINED_ORDER(order)) => *order != SortOrder::UNDEFINED,
        None | Some(ColumnOrder::UNDEFINED) => is_signed_number(chunk),
        Some(_) => false,
    };
    let writer = file.created_by().unwrap_or_default();
    // fastparquet keeps a dictionary only for pandas' categories, and takes their bounds in the
    // order that the user gave the categories.
    let is_category = writer.starts_with("fastparquet") && chunk.dictionary_page_offset().is_some();
    let is_long_decimal = is_bytes(chunk) && chunk.column_descr().sort_order() == SortOrder::SIGNED;
    is_ordered && !is_category && !(is_long_decimal && misorders_decimals(writer))
}

fn is_bytes(chunk: &ColumnChunkMetaData) -> bool {
    matches!(
        chunk.column_type(),
        Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY
    )
}

fn is_signed_number(chunk: &ColumnChunkMetaData) -> bool {
    !is_bytes(chunk) && chunk.column_descr().sort_order() == SortOrder::SIGNED
}

/// Returns whether `writer`, a footer's `created_by`, compared the bytes of decimals wrongly.
/// Arrow's C++ writer did so before version 4, and the Java writer before 1.10.
fn misorders_decimals(writer: &str) -> bool {
    let Some((name, version)) = writer.split_once(" version ") else {
        return false;
    };
    let mut numbers = version.split(['.', '-', ' ']).map(str::parse::<u32>);
    let mut next = || numbers.next().and_then(Result::ok).unwrap_or(0);
    let version = (next(), next());
    name.starts_with("parquet-cpp") && version < (4, 0) || name == "parquet-mr" && version < (1, 10)
}
