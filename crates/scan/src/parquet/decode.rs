//! Decodes fetched pages into batches of the table's columns.
//!
//! The *stored* columns are the top-level columns of the file that the query needs. Normally the
//! `parquet` crate's Arrow reader decodes them all. In a skim, [`direct`] reads those that it can,
//! and the two halves are joined row by row. A batch then ends wherever the reader's batch, the run
//! or a direct column's page ends:
//!
//! ```text
//! run                 |<------------------------------------------->|
//! reader's batches    |                   |                   |     |
//! direct column     |   page 3    |           page 4              |   page 5   |
//! batches returned    |           |       |                   |   | |
//! ```
//!
//! The labels of a pandas index, which no page holds, are added after the stored columns.
//!
//! If a direct column fails, a new Arrow reader takes over all columns from the first row that has
//! not been returned. Either way, each row of the runs is returned once and in order, or there is
//! an error.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::FieldLevels;
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelection};
use datafusion::parquet::column::page::{PageIterator, PageReader};
use datafusion::parquet::errors::{self, ParquetError};
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};

use super::byte_source::{ByteSource, external};
use super::chunk::{ColumnChunk, FetchedChunks};
use super::dictionaries::{CachedPages, DictionaryCache, DictionaryEntry};
use super::direct;
use super::page_reader::CheckedPages;
use super::panics::contained;
use super::projection::{ColumnOrigin, FileProjection, SkimPlan};
use super::struct_nulls;
use crate::columns::{batch_like, counted_batch};
use crate::table::{Columns, Decoded};

/// The number of values that a batch aims at if all of its columns are read directly. Their keys
/// then still fit the processor's cache, and the work for each batch counts for little.
const SKIMMED_VALUES: usize = 96 << 10;

/// Returns an iterator over the rows of `runs`, which count from the row group's first row. Batches
/// have the columns of `projection` and at most `batch_size` rows, or four times as many in a skim.
pub(super) fn rows(
    chunks: FetchedChunks,
    runs: &[Range<usize>],
    projection: Arc<FileProjection>,
    columns: Columns,
    batch_size: usize,
    dictionaries: &Arc<DictionaryCache>,
) -> Result<Decoded> {
    let rows_left: usize = runs.iter().map(Range::len).sum();
    // No other read is likely to come to a row group after one that takes most of it, or after the
    // one for the answer's rows.
    let is_shared = rows_left <= chunks.group.rows() / 2 && !matches!(columns, Columns::Late);
    let is_local = matches!(*chunks.data, ByteSource::Local(_));
    let chunks = OpenChunks {
        dictionaries: (is_shared && is_local).then(|| dictionaries.clone()),
        fetched: chunks,
    };
    let skim = &projection.plan.skim;
    let (direct, levels) = match columns {
        Columns::Skimmed | Columns::Groups
            if direct::suits(runs) && chunks.can_be_skimmed(skim) =>
        {
            (
                chunks.direct_columns(skim, runs)?,
                skim.other_levels.as_ref(),
            )
        }
        _ => (Vec::new(), Some(&projection.plan.levels)),
    };
    let reader = levels.map(|levels| chunks.reader(levels, runs, batch_size));
    let batch_size = match levels {
        Some(_) => batch_size,
        None => (SKIMMED_VALUES / direct.len()).clamp(batch_size, batch_size.saturating_mul(4)),
    };
    Ok(Box::new(BatchDecoder {
        reader: reader.transpose()?.flatten(),
        buffered: no_rows(),
        runs: runs.iter().cloned().collect(),
        rows_left,
        unlabelled: Vec::from(runs).into_iter().flatten(),
        chunks,
        direct,
        projection,
        batch_size,
    }))
}

fn no_rows() -> RecordBatch {
    RecordBatch::new_empty(Arc::new(Schema::empty()))
}

/// The iterator that decodes one read. It ends after its first error.
struct BatchDecoder {
    chunks: OpenChunks,
    /// The `parquet` crate's Arrow reader, for the stored columns that are not read directly. It is
    /// `None` if there are no such columns.
    reader: Option<ParquetRecordBatchReader>,
    /// The rows that `reader` has decoded and that have not been returned yet.
    buffered: RecordBatch,
    /// The columns that are read directly, each with its index among the stored columns.
    direct: Vec<(usize, direct::DirectColumn)>,
    /// The rows that the direct columns have yet to read.
    runs: VecDeque<Range<usize>>,
    projection: Arc<FileProjection>,
    batch_size: usize,
    /// The number of rows that are still to be returned.
    rows_left: usize,
    /// The rows that have not been given the labels of the plan's indexes yet.
    unlabelled: std::iter::Flatten<std::vec::IntoIter<Range<usize>>>,
}

impl BatchDecoder {
    /// Decodes the next rows, and computes the table's columns from the stored ones.
    fn next_batch(&mut self) -> Result<RecordBatch> {
        let stored = contained("a page", || self.next_stored())?;
        let stored = self.complete(stored)?;
        let rows = stored.num_rows();
        self.rows_left -= rows;
        // A local file is read as it is decoded, so it could have changed at any time until now.
        if let (0, ByteSource::Local(file)) = (self.rows_left, self.chunks.fetched.data.as_ref()) {
            file.check_unchanged()?;
        }
        let column = |column| match self.projection.origin(column) {
            ColumnOrigin::Constant(value) => value.to_array_of_size(rows),
            ColumnOrigin::Stored { expr, .. } => expr.evaluate(&stored)?.into_array(rows),
        };
        let schema = &self.projection.plan.schema;
        let columns = (0..schema.fields().len()).map(column);
        let columns = columns.collect::<Result<_>>()?;
        // A skimmed column may have a lighter type than the schema gives it.
        if !self.direct.is_empty() {
            return batch_like(schema, columns, rows);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns,
            &options,
        )?)
    }

    /// Converts the raw leaves of the `stored` columns, gives required fields the NULLs of their
    /// structs, and appends the labels of the rows.
    fn complete(&mut self, mut stored: RecordBatch) -> Result<RecordBatch> {
        let plan = &self.projection.plan;
        if let Some(raw) = &plan.raw {
            stored = raw.convert(&stored)?;
        }
        if plan.has_required_fields {
            let (schema, columns, len) = stored.into_parts();
            let columns = columns.iter().map(struct_nulls::inherit);
            stored = counted_batch(schema, columns.collect::<Result<_>>()?, len)?;
        }
        if plan.indexes.is_empty() {
            return Ok(stored);
        }
        let (schema, mut columns, len) = stored.into_parts();
        let rows = self.unlabelled.by_ref().take(len);
        let rows: Vec<_> = rows
            .map(|row| self.chunks.fetched.group.start + row)
            .collect();
        let mut fields = schema.fields().to_vec();
        for index in &plan.indexes {
            let labels = index.labels(&rows);
            fields.push(Field::new(&index.name, labels.data_type().clone(), true).into());
            columns.push(labels);
        }
        counted_batch(Arc::new(Schema::new(fields)), columns, len)
    }

    /// Returns the next rows of the stored columns, with the direct columns in their places.
    fn next_stored(&mut self) -> Result<RecordBatch> {
        // Without a reader, `buffered` is only a row count, and there is nothing to keep in step
        // with. Renewing it each time avoids cutting batches short.
        if self.buffered.num_rows() == 0 || self.reader.is_none() {
            self.buffered = self.next_from_reader()?;
        }
        let Some(run) = self.runs.front_mut().filter(|_| !self.direct.is_empty()) else {
            return Ok(std::mem::replace(&mut self.buffered, no_rows()));
        };
        let most = self.buffered.num_rows().min(run.len());
        let Ok((len, direct)) = read_direct(&mut self.direct, run.start, most) else {
            return self.fall_back_to_reader();
        };
        run.start += len;
        if run.start == run.end {
            self.runs.pop_front();
        }

        let (schema, mut columns, _) = self.buffered.slice(0, len).into_parts();
        self.buffered = self.buffered.slice(len, self.buffered.num_rows() - len);
        let mut fields = schema.fields().to_vec();
        // The places ascend, so inserting a column never moves one that was inserted before.
        for ((place, _), values) in self.direct.iter().zip(direct) {
            fields.insert(
                *place,
                Field::new("", values.data_type().clone(), true).into(),
            );
            columns.insert(*place, values);
        }
        Ok(RecordBatch::try_new(
            Arc::new(Schema::new(fields)),
            columns,
        )?)
    }

    /// Gives up direct reading, and starts an Arrow reader for all columns on the remaining runs.
    fn fall_back_to_reader(&mut self) -> Result<RecordBatch> {
        let (levels, runs) = (&self.projection.plan.levels, self.runs.make_contiguous());
        self.reader = self.chunks.reader(levels, runs, self.batch_size)?;
        (self.direct, self.buffered) = (Vec::new(), no_rows());
        self.next_from_reader()
    }

    /// Returns the reader's next batch. Without a reader, it returns a batch that has no columns
    /// and only says how many rows come next.
    fn next_from_reader(&mut self) -> Result<RecordBatch> {
        let Some(reader) = &mut self.reader else {
            let rows = self.batch_size.min(self.rows_left);
            let rows = RecordBatchOptions::new().with_row_count(Some(rows));
            return Ok(RecordBatch::try_new_with_options(
                self.buffered.schema(),
                Vec::new(),
                &rows,
            )?);
        };
        match reader.next().transpose()? {
            Some(batch) if batch.num_rows() <= self.rows_left => Ok(batch),
            Some(_) => exec_err!("a row group has more rows than the footer says"),
            None => exec_err!("a row group ends {} rows early", self.rows_left),
        }
    }
}

/// Reads up to `most` rows from `row` on in every direct column, and stops where any column's page
/// ends. Returns the number of rows read, and an array for each column.
fn read_direct(
    columns: &mut [(usize, direct::DirectColumn)],
    row: usize,
    mut most: usize,
) -> Result<(usize, Vec<ArrayRef>)> {
    for (_, column) in &mut *columns {
        most = most.min(column.seek(row)?);
    }
    let values = columns.iter_mut().map(|c| c.1.read(row..row + most));
    Ok((most, values.collect::<Result<_>>()?))
}

impl Iterator for BatchDecoder {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = (self.rows_left > 0).then(|| self.next_batch())?;
        Some(batch.map_err(|error| {
            self.rows_left = 0;
            self.chunks.fetched.group.file.object.with_file_name(error)
        }))
    }
}

/// The chunks of one read, from which decoders are made.
struct OpenChunks {
    fetched: FetchedChunks,
    /// The cache through which dictionaries are read, if other reads may want them too.
    dictionaries: Option<Arc<DictionaryCache>>,
}

impl OpenChunks {
    fn dictionary(&self, leaf: usize) -> DictionaryEntry {
        let entry = |cache: &Arc<DictionaryCache>| cache.entry(&self.fetched.group, leaf);
        self.dictionaries.as_ref().map(entry).unwrap_or_default()
    }

    fn chunk(&self, leaf: usize) -> errors::Result<&ColumnChunk> {
        let chunk = self.fetched.chunks.iter().find(|chunk| chunk.leaf == leaf);
        chunk.ok_or_else(|| ParquetError::General(format!("column {leaf} was not fetched")))
    }

    /// Returns the reader of one leaf's pages, which checks and decompresses them.
    fn pages(&self, leaf: usize) -> errors::Result<Box<dyn PageReader>> {
        let pages = CheckedPages::new(&self.fetched.group, self.chunk(leaf)?, &self.fetched.data);
        Ok(Box::new(CachedPages {
            pages: pages.map_err(external)?,
            dictionary: self.dictionary(leaf),
        }))
    }

    /// Builds an Arrow reader for the rows of `runs` in the columns that `levels` describes.
    /// Returns `None` if no column comes from the file itself.
    fn reader(
        &self,
        levels: &FieldLevels,
        runs: &[Range<usize>],
        batch_size: usize,
    ) -> Result<Option<ParquetRecordBatchReader>> {
        let (wanted, rows) = (
            runs.iter().map(Range::len).sum::<usize>(),
            self.fetched.group.rows(),
        );
        let selection = (wanted < rows)
            .then(|| RowSelection::from_consecutive_ranges(runs.iter().cloned(), rows));
        let batch_size = batch_size.min(wanted);
        let reader = || {
            ParquetRecordBatchReader::try_new_with_row_groups(levels, self, batch_size, selection)
        };
        Ok((!self.fetched.chunks.is_empty()).then(reader).transpose()?)
    }

    /// Returns whether `skim` has any direct columns, and [`direct`] can read the chunks of all.
    fn can_be_skimmed(&self, skim: &SkimPlan) -> bool {
        let can_read = |chunk: &ColumnChunk| {
            direct::can_read(
                &chunk.metadata,
                chunk.locations.as_deref(),
                self.fetched.group.rows(),
            )
        };
        let mut leaves = skim.direct.iter().flatten().peekable();
        leaves.peek().is_some() && leaves.all(|(leaf, _)| self.chunk(*leaf).is_ok_and(can_read))
    }

    /// Opens the direct columns of `skim`, each with its index among the stored columns.
    fn direct_columns(
        &self,
        skim: &SkimPlan,
        runs: &[Range<usize>],
    ) -> Result<Vec<(usize, direct::DirectColumn)>> {
        let end = runs.last().map_or(0, |run| run.end);
        let mut columns = Vec::new();
        for (place, direct) in skim.direct.iter().enumerate() {
            if let Some((leaf, format)) = direct {
                let ColumnChunk {
                    metadata,
                    locations,
                    ..
                } = self.chunk(*leaf)?;
                // The Snappy shortcuts change a page's bytes in place, so they are only for local
                // files. Downloaded bytes are shared, and would have to be copied first.
                let pages = locations
                    .as_ref()
                    .filter(|_| matches!(*self.fetched.data, ByteSource::Local(_)));
                let snappy = pages.and_then(|pages| {
                    direct::SnappyChunk::of(
                        &self.fetched.data,
                        metadata,
                        pages,
                        end,
                        self.dictionary(*leaf),
                    )
                });
                columns.push((
                    place,
                    direct::DirectColumn::new(self.pages(*leaf)?, snappy, format.clone()),
                ));
            }
        }
        Ok(columns)
    }
}

// The Arrow reader gets its pages through this trait, to which the chunks are one row group.
impl RowGroups for OpenChunks {
    fn num_rows(&self) -> usize {
        self.fetched.group.rows()
    }

    fn column_chunks(&self, leaf: usize) -> errors::Result<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(Some(self.pages(leaf)?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.fetched.group.metadata()))
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.fetched.group.file.metadata
    }
}

/// Yields the page reader of one chunk, where the Arrow reader expects one for each row group.
struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = errors::Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}
