//! Finds the data pages of a column chunk, so that single pages can be read.
//!
//! The footer says only where a chunk starts and ends. The pages come from the first of these that
//! applies:
//!
//! 1. The page index is already in the footer's metadata, because whoever read the footer loaded
//!    it.
//! 2. The file has a page index. Only the parts for the wanted chunks are read.
//! 3. The file is local and the column is not repeated. Each page header gives the page's size and
//!    rows, so the pages are found by stepping from one header to the next. On a store, each step
//!    would cost a request, so `stepping.rs` finds only as many pages as a draw needs.
//!
//! Otherwise the chunk can only be read from its start. This is an example of stepping:
//!
//! ```text
//! byte       4                1004                 1504                 2104            2404
//! chunk      | h | dictionary | h | 200 rows       | h | 250 rows       | h | 50 rows   |
//! location                    offset 1004          offset 1504          offset 2104
//!                             size 500             size 600             size 300
//!                             first row 0          first row 200        first row 450
//! ```
//!
//! The invariant of [`ChunkPages`] is that its pages lie inside the chunk, in order and without
//! overlap, and that every row of the row group is in exactly one page. Locations that break it are
//! discarded, so other code can index and subtract without checks.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::parquet::DecodeResult;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, ColumnIndexBuilder, FileMetaData, PageIndexPolicy, ParquetMetaData,
    ParquetMetaDataPushDecoder, RowGroupMetaData,
};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use datafusion::parquet::schema::types::{SchemaDescriptor, Type};
use serde::{Deserialize, Serialize};

use super::byte_source::ByteSource;
use super::file::RowGroup;
use super::header::{DataPageHeader, PageHeader};
use super::panics::contained;

/// The pages of each leaf column that a read needs, in the order of the leaves. An element is
/// `None` if that chunk's pages cannot be located.
pub(super) type PageLayout = Arc<[Option<ChunkPages>]>;

/// Returns about how many bytes `layout` takes.
pub(super) fn memory(layout: &PageLayout) -> usize {
    layout.iter().flatten().map(ChunkPages::memory).sum()
}

/// The data pages of one column chunk. There is at least one, and none is empty.
#[derive(Clone)]
pub(super) struct ChunkPages {
    pub locations: Vec<PageLocation>,
    /// The bounds and NULL counts of the pages, or `NONE` if the file gives no usable ones.
    pub statistics: ColumnIndexMetaData,
    /// The number of rows in the row group, which is where the last page ends.
    total_rows: usize,
}

impl ChunkPages {
    /// Checks `locations` against the module's invariant, and returns `None` if they break it. The
    /// chunk can then still be read from its start. Statistics for another number of pages are
    /// dropped.
    pub fn new(
        locations: Vec<PageLocation>,
        statistics: Option<ColumnIndexMetaData>,
        chunk: &ColumnChunkMetaData,
        total_rows: usize,
    ) -> Option<Self> {
        let (start, len) = chunk.byte_range();
        let end =
            |page: &PageLocation| page.offset.saturating_add(page.compressed_page_size.into());
        let (first, last) = (locations.first()?, locations.last()?);
        let is_sound = first.first_row_index == 0
            && first.offset >= start as i64
            && last.first_row_index < total_rows as i64
            && end(last) <= (start + len) as i64
            && locations.iter().all(|page| page.compressed_page_size > 0)
            && locations
                .is_sorted_by(|a, b| a.first_row_index < b.first_row_index && end(a) <= b.offset);
        let describes_them = |statistics: &ColumnIndexMetaData| {
            !matches!(statistics, ColumnIndexMetaData::NONE)
                && statistics.num_pages() == locations.len() as u64
        };
        let statistics = statistics
            .filter(describes_them)
            .unwrap_or(ColumnIndexMetaData::NONE);
        is_sound.then_some(Self {
            locations,
            statistics,
            total_rows,
        })
    }

    fn memory(&self) -> usize {
        let strings = match &self.statistics {
            ColumnIndexMetaData::BYTE_ARRAY(index)
            | ColumnIndexMetaData::FIXED_LEN_BYTE_ARRAY(index) => {
                let bounds = index.min_values_iter().chain(index.max_values_iter());
                bounds.flatten().map(<[u8]>::len).sum()
            }
            _ => 0,
        };
        // A page's location and its statistics of fixed size are put at 80 bytes.
        size_of::<Self>() + 80 * self.locations.len() + strings
    }

    /// Returns the index of the page that holds `row`, which counts from the group's first row.
    pub fn page_of(&self, row: usize) -> usize {
        self.locations
            .partition_point(|page| page.first_row_index as usize <= row)
            - 1
    }

    /// Returns the rows of a page, counted from the group's first row.
    pub fn rows(&self, page: usize) -> Range<usize> {
        let first_row = |page: &PageLocation| page.first_row_index as usize;
        first_row(&self.locations[page])
            ..self
                .locations
                .get(page + 1)
                .map_or(self.total_rows, first_row)
    }

    pub fn bytes(&self, page: usize) -> Range<u64> {
        bytes_of(&self.locations[page])
    }
}

/// Returns the range of a page in its file, with its header.
pub(super) fn bytes_of(page: &PageLocation) -> Range<u64> {
    page.offset as u64..page.offset as u64 + page.compressed_page_size as u64
}

/// Finds the pages of each of `leaves` in `group`, in the ways that the module's header lists.
pub(super) async fn locate(group: &RowGroup, leaves: &[usize]) -> Result<PageLayout> {
    let (metadata, rows) = (&group.file.metadata, group.rows());
    let chunk = |leaf: usize| group.metadata().column(leaf);
    if let Some(offsets) = metadata.offset_index() {
        let loaded = |&leaf: &usize| {
            let locations = offsets
                .get(group.index)?
                .get(leaf)?
                .page_locations()
                .clone();
            let statistics = metadata
                .column_index()
                .and_then(|all| all.get(group.index)?.get(leaf));
            ChunkPages::new(locations, statistics.cloned(), chunk(leaf), rows)
        };
        return Ok(leaves.iter().map(loaded).collect());
    }
    let data = match group.file.object.open_local().await? {
        Some(file) => ByteSource::Local(file),
        None => {
            let indexes = leaves.iter().filter_map(|&leaf| index_ranges(chunk(leaf)));
            let ranges =
                indexes.flat_map(|(offsets, statistics)| statistics.into_iter().chain([offsets]));
            ByteSource::Fetched(group.file.object.fetch(ranges.collect()).await?)
        }
    };
    let pages = |&leaf: &usize| match (index_ranges(chunk(leaf)), &data) {
        (Some((offsets, statistics)), _) => {
            let statistics = statistics.map(|range| data.bytes(range)).transpose()?;
            from_index(chunk(leaf), rows, data.bytes(offsets)?, statistics)
        }
        // The header of a repeated column's page need not say how many rows the page has.
        (None, ByteSource::Local(_)) if chunk(leaf).column_descr().max_rep_level() == 0 => {
            from_headers(chunk(leaf), rows, &data)
        }
        (None, _) => Ok(None),
    };
    contained("the page index", || leaves.iter().map(pages).collect())
}

/// Returns the byte ranges of the two parts of a chunk's page index: the offset index, which
/// locates the pages, and the optional column index, which has their statistics.
fn index_ranges(chunk: &ColumnChunkMetaData) -> Option<(Range<u64>, Option<Range<u64>>)> {
    let range = |offset: Option<i64>, len: Option<i32>| {
        let (offset, len) = (u64::try_from(offset?).ok()?, u64::try_from(len?).ok()?);
        (len > 0).then_some(offset..offset + len)
    };
    let offsets = range(chunk.offset_index_offset(), chunk.offset_index_length())?;
    Some((
        offsets,
        range(chunk.column_index_offset(), chunk.column_index_length()),
    ))
}

/// Decodes one chunk's offset index and column index.
///
/// The `parquet` crate decodes the page index only for a whole file. So it is given the metadata of
/// a made-up file that has just this chunk, and whose bytes are `offsets` and then `statistics`.
fn from_index(
    chunk: &ColumnChunkMetaData,
    rows: usize,
    offsets: Bytes,
    statistics: Option<Bytes>,
) -> Result<Option<ChunkPages>> {
    let fields = vec![chunk.column_descr().self_type_ptr()];
    let root = Type::group_type_builder("chunk")
        .with_fields(fields)
        .build()?;
    let schema = Arc::new(SchemaDescriptor::new(Arc::new(root)));
    let column = ColumnChunkMetaData::builder(schema.column(0))
        .set_offset_index_offset(Some(0))
        .set_offset_index_length(Some(offsets.len() as i32))
        .set_column_index_offset(statistics.as_ref().map(|_| offsets.len() as i64))
        .set_column_index_length(statistics.as_ref().map(|bytes| bytes.len() as i32));
    let group =
        RowGroupMetaData::builder(schema.clone()).set_column_metadata(vec![column.build()?]);
    let file = FileMetaData::new(1, 0, None, None, schema, None);
    let metadata = ParquetMetaData::new(file, vec![group.build()?]);

    let bytes = Bytes::from([offsets, statistics.unwrap_or_default()].concat());
    let len = bytes.len() as u64;
    let mut decoder = ParquetMetaDataPushDecoder::try_new_with_metadata(len.max(8), metadata)?
        .with_page_index_policy(PageIndexPolicy::Optional);
    decoder.push_range(0..len, bytes)?;
    let DecodeResult::Data(metadata) = decoder.try_decode()? else {
        return exec_err!("the page index is incomplete");
    };
    let statistics = metadata.column_index().map(|index| index[0][0].clone());
    let locations = metadata
        .offset_index()
        .map(|index| index[0][0].page_locations().clone());
    Ok(locations.and_then(|locations| ChunkPages::new(locations, statistics, chunk, rows)))
}

/// Finds a chunk's pages by stepping over their headers. It also collects the statistics that
/// headers carry in files without a page index, as pyarrow writes them.
fn from_headers(
    chunk: &ColumnChunkMetaData,
    rows: usize,
    data: &ByteSource,
) -> Result<Option<ChunkPages>> {
    let mut locations = Vec::new();
    let mut statistics = ColumnIndexBuilder::new(chunk.column_type());
    step_over(chunk, rows, data, |location, page| {
        locations.push(location);
        match (page.nulls, page.min.zip(page.max)) {
            (Some(nulls), Some((min, max))) => statistics.append(false, min, max, nulls),
            // A page without bounds is entered as a "null page", whose bounds read as unknown.
            (Some(nulls), None) => statistics.append(true, Vec::new(), Vec::new(), nulls),
            (None, _) => statistics.to_invalid(),
        }
    })?;
    let statistics = statistics
        .valid()
        .then(|| statistics.build().ok())
        .flatten();
    Ok(ChunkPages::new(locations, statistics, chunk, rows))
}

/// Steps over the page headers of a chunk with `rows` rows, and fails unless their values add up to
/// the footer's count. Calls `visit` for each data page, whose first row is known only if the
/// column is not repeated.
pub(super) fn step_over(
    chunk: &ColumnChunkMetaData,
    rows: usize,
    data: &ByteSource,
    mut visit: impl FnMut(PageLocation, DataPageHeader),
) -> Result<()> {
    let mut cursor = PageCursor::start(chunk, rows);
    while !cursor.is_at_end() {
        let header = data.header(cursor.offset);
        let header = header.map_err(|error| damaged(chunk, error))?;
        if let Some((location, page)) = cursor.step(chunk, header)? {
            visit(location, page);
        }
    }
    cursor.check_sum(chunk)
}

/// Adds to an error in a page header the name of the header's column.
pub(super) fn damaged(chunk: &ColumnChunkMetaData, error: DataFusionError) -> DataFusionError {
    error.context(format!("Column {} is damaged", chunk.column_path()))
}

/// A place between two pages of a column chunk, which is reached by stepping over page headers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct PageCursor {
    /// The offset of the next page in the file.
    pub offset: u64,
    /// The number of values before that page, which are rows if the column is not repeated.
    pub values: u64,
    /// The offset at which the chunk ends.
    pub end: u64,
    /// The number of values that the footer gives for the chunk.
    stated: u64,
}

impl PageCursor {
    /// Returns the place before the first page of a chunk with `rows` rows.
    pub fn start(chunk: &ColumnChunkMetaData, rows: usize) -> Self {
        let (offset, len) = chunk.byte_range();
        Self {
            offset,
            values: 0,
            end: offset + len,
            stated: match chunk.column_descr().max_rep_level() {
                0 => rows as u64,
                _ => chunk.num_values() as u64,
            },
        }
    }

    pub fn is_at_end(&self) -> bool {
        self.offset >= self.end || self.values >= self.stated
    }

    /// Moves past the page that has `header`. Returns its location and fields if it is a data page.
    pub fn step(
        &mut self,
        chunk: &ColumnChunkMetaData,
        header: PageHeader,
    ) -> Result<Option<(PageLocation, DataPageHeader)>> {
        let column = chunk.column_path();
        if chunk.compression() == Compression::UNCOMPRESSED
            && header.stored_bytes != header.unpacked_bytes
        {
            return exec_err!("a page of column {column} is not compressed, yet has two sizes");
        }
        let location = PageLocation {
            offset: self.offset as i64,
            // A size that does not fit becomes -1, which `ChunkPages::new` rejects.
            compressed_page_size: header.bytes.try_into().unwrap_or(-1),
            first_row_index: self.values as i64,
        };
        self.offset += header.bytes;
        let Some(mut page) = header.data else {
            return Ok(None);
        };
        let is_flat = chunk.column_descr().max_rep_level() == 0;
        if is_flat && page.rows.is_some_and(|rows| rows != page.values) {
            return exec_err!("a page of column {column} has unequal counts of rows and values");
        }
        // A damaged bound would lose the rows of a page that is then never read, and so would get
        // round the checksum that the writer asked for.
        if header.has_checksum {
            page.nulls = None;
        }
        self.values += page.values;
        Ok(Some((location, page)))
    }

    /// Fails if the cursor is at the chunk's end, and has not passed as many values as the footer
    /// says.
    pub fn check_sum(&self, chunk: &ColumnChunkMetaData) -> Result<()> {
        let (column, values, stated) = (chunk.column_path(), self.values, self.stated);
        if self.is_at_end() && values != stated {
            return exec_err!("column {column} has {values} values where the footer says {stated}");
        }
        Ok(())
    }
}

#[test]
fn the_bounds_in_a_header_are_used_unless_the_page_has_a_checksum() {
    use super::byte_source::FetchedRanges;
    use datafusion::parquet::schema::parser::parse_message_type;

    let schema = parse_message_type("message m { required int32 a; }").unwrap();
    let column = SchemaDescriptor::new(Arc::new(schema)).column(0);
    let has_bounds = |next_fields: &[u8]| {
        // The page has four bytes and one plain value, with no NULLs and the bounds 7 and 7.
        let counts = [0x15, 2, 0x15, 0, 0x15, 6, 0x15, 6];
        let bounds = [
            0x1c, 0x36, 0, 0x28, 4, 7, 0, 0, 0, 0x18, 4, 7, 0, 0, 0, 0, 0, 0,
        ];
        let page = [
            &[0x15, 0, 0x15, 8, 0x15, 8],
            next_fields,
            &counts,
            &bounds,
            &[7, 0, 0, 0],
        ]
        .concat();
        let chunk = ColumnChunkMetaData::builder(column.clone())
            .set_total_compressed_size(page.len() as i64);
        let data = ByteSource::Fetched(FetchedRanges::default().with([(0, page.into())]));
        let pages = from_headers(&chunk.build().unwrap(), 1, &data).unwrap();
        !matches!(pages.unwrap().statistics, ColumnIndexMetaData::NONE)
    };
    assert!(has_bounds(&[0x2c]));
    assert!(!has_bounds(&[0x15, 99, 0x1c]));
}
