//! Which writers' minima and maxima are true.

use datafusion::parquet::basic::{ColumnOrder, SortOrder, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

/// Old writers compared all values as signed numbers or signed bytes.
pub(super) fn in_chunk(file: &ParquetMetaData, chunk: &ColumnChunkMetaData, leaf: usize) -> bool {
    let is_modern = chunk
        .statistics()
        .is_some_and(|s| !s.is_min_max_deprecated());
    (is_modern || is_signed_number(chunk)) && in_pages(file, chunk, leaf)
}

pub(super) fn in_pages(file: &ParquetMetaData, chunk: &ColumnChunkMetaData, leaf: usize) -> bool {
    let file = file.file_metadata();
    let is_ordered = match file.column_orders().and_then(|orders| orders.get(leaf)) {
        Some(ColumnOrder::TYPE_DEFINED_ORDER(order)) => *order != SortOrder::UNDEFINED,
        None | Some(ColumnOrder::UNDEFINED) => is_signed_number(chunk),
        Some(_) => false,
    };
    let writer = file.created_by().unwrap_or_default();
    // It keeps a dictionary only for categories, and takes their bounds in the user's order.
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

/// Arrow's C++ writer compared the bytes of decimals wrongly before version 4, and Java's before
/// 1.10.
fn misorders_decimals(writer: &str) -> bool {
    let Some((name, version)) = writer.split_once(" version ") else {
        return false;
    };
    let mut numbers = version.split(['.', '-', ' ']).map(str::parse::<u32>);
    let mut next = || numbers.next().and_then(Result::ok).unwrap_or(0);
    let version = (next(), next());
    name.starts_with("parquet-cpp") && version < (4, 0) || name == "parquet-mr" && version < (1, 10)
}
