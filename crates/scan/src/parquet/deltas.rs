//! Reads the 32-bit integers that DuckDB stores as deltas, with `PARQUET_VERSION V2`.
//!
//! `DELTA_BINARY_PACKED` stores a first value and then differences, which for a 32-bit column are
//! meant to wrap around at 32 bits. DuckDB computes them in 64 bits. So a `UINTEGER` may start at
//! 4,000,000,000, and a difference may take 33 bits, both of which the `parquet` crate refuses.
//! Such a page is decoded here as one of 64-bit integers, whose low halves are the values.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::{Encoding, Type as PhysicalType};
use datafusion::parquet::column::page::{Page, PageMetadata, PageReader};
use datafusion::parquet::column::reader::ColumnReaderImpl;
use datafusion::parquet::data_type::Int64Type;
use datafusion::parquet::errors;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use datafusion::parquet::schema::types::{ColumnDescriptor, Type};

use super::hybrid::varint;

fn is_from_duckdb(file: &ParquetMetaData) -> bool {
    let writer = file.file_metadata().created_by();
    writer.is_some_and(|writer| writer.starts_with("DuckDB"))
}

/// Returns whether the deltas of `chunk` may be too wide for the `parquet` crate.
pub(super) fn may_be_wide(file: &ParquetMetaData, chunk: &ColumnChunkMetaData) -> bool {
    chunk.column_type() == PhysicalType::INT32
        && chunk.encodings_mask().is_set(Encoding::DELTA_BINARY_PACKED)
        && is_from_duckdb(file)
}

/// Returns whether [`may_be_wide`] holds for any chunk of `file`.
pub(super) fn any_may_be_wide(file: &ParquetMetaData) -> bool {
    let mut chunks = file.row_groups().iter().flat_map(|group| group.columns());
    is_from_duckdb(file) && chunks.any(|chunk| may_be_wide(file, chunk))
}

/// Returns `page` with plain values in place of `deltas`, which are the end of its body.
pub(super) fn to_plain(mut page: Page, deltas: Bytes) -> Result<Page> {
    let levels = &page.buffer()[..page.buffer().len() - deltas.len()];
    let mut plain = levels.to_vec();
    let values = decode(deltas, page.num_values())?;
    plain.extend(
        values
            .iter()
            .flat_map(|&value| (value as i32).to_le_bytes()),
    );
    if let Page::DataPage { buf, encoding, .. } | Page::DataPageV2 { buf, encoding, .. } = &mut page
    {
        (*buf, *encoding) = (plain.into(), Encoding::PLAIN);
    }
    Ok(page)
}

/// Decodes up to `most` values. The crate keeps its decoder private, so the deltas are presented as
/// the only page of a required `INT64` column.
fn decode(deltas: Bytes, most: u32) -> Result<Vec<i64>> {
    if deltas.is_empty() {
        return Ok(Vec::new());
    }
    // The count of values follows the size of a block and the number of its parts.
    let mut start = &deltas[..];
    let count = std::iter::from_fn(|| varint(&mut start)).nth(2);
    let Some(count) = count.filter(|&count| count <= most as usize) else {
        return exec_err!("a page has more values than its header says");
    };
    let page = Page::DataPage {
        buf: deltas,
        num_values: count as u32,
        encoding: Encoding::DELTA_BINARY_PACKED,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    };
    let leaf = Type::primitive_type_builder("deltas", PhysicalType::INT64).build()?;
    let column = ColumnDescriptor::new(Arc::new(leaf), 0, 0, "deltas".into());
    let mut reader =
        ColumnReaderImpl::<Int64Type>::new(Arc::new(column), Box::new(OnePage(Some(page))));
    let mut values = Vec::new();
    reader.read_records(count, None, None, &mut values)?;
    Ok(values)
}

/// A column chunk of one page.
struct OnePage(Option<Page>);

impl PageReader for OnePage {
    fn get_next_page(&mut self) -> errors::Result<Option<Page>> {
        Ok(self.0.take())
    }

    fn peek_next_page(&mut self) -> errors::Result<Option<PageMetadata>> {
        Ok(self.0.as_ref().map(|page| PageMetadata {
            num_rows: None,
            num_levels: Some(page.num_values() as usize),
            is_dict: false,
        }))
    }

    fn skip_next_page(&mut self) -> errors::Result<()> {
        self.get_next_page().map(drop)
    }
}

impl Iterator for OnePage {
    type Item = errors::Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}
