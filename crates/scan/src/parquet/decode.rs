//! Decodes fetched pages into the table's columns.

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::FieldLevels;
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelection};
use datafusion::parquet::column::page::{PageIterator, PageReader};
use datafusion::parquet::errors::{self, ParquetError};
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::chunk::{Chunk, Chunks};
use super::data::{Data, Reader};
use super::direct;
use super::shape::{Origin, Shape, Skimming};
use crate::columns::batch_like;
use crate::table::{Columns, Decoded};

pub(super) fn rows(
    chunks: Chunks,
    runs: &[Range<usize>],
    shape: Arc<Shape>,
    columns: Columns,
    batch_size: usize,
) -> Result<Decoded> {
    let skimming = &shape.decoding.skimming;
    let (direct, levels) = match columns {
        Columns::Skimmed if direct::suits(runs) && chunks.can_be_skimmed(skimming) => (
            chunks.direct_columns(skimming, runs)?,
            skimming.rest.as_ref(),
        ),
        _ => (Vec::new(), Some(&shape.decoding.levels)),
    };
    let reader = levels.map(|levels| chunks.reader(levels, runs, batch_size));
    Ok(Box::new(Decoder {
        reader: reader.transpose()?.flatten(),
        ahead: no_rows(),
        runs: runs.iter().cloned().collect(),
        missing: runs.iter().map(Range::len).sum(),
        chunks,
        direct,
        shape,
        batch_size,
    }))
}

fn no_rows() -> RecordBatch {
    RecordBatch::new_empty(Arc::new(Schema::empty()))
}

struct Decoder {
    chunks: Chunks,
    /// The crate's Arrow reader, for the stored columns that are not read directly.
    reader: Option<ParquetRecordBatchReader>,
    /// What it has decoded beyond the last batch.
    ahead: RecordBatch,
    /// Those that are, each with its place among the stored columns.
    direct: Vec<(usize, direct::Column)>,
    /// What they have yet to read.
    runs: VecDeque<Range<usize>>,
    shape: Arc<Shape>,
    batch_size: usize,
    missing: usize,
}

impl Decoder {
    fn next_batch(&mut self) -> Result<RecordBatch> {
        // The crate's decoders panic on some kinds of damage.
        let Ok(stored) = catch_unwind(AssertUnwindSafe(|| self.next_stored())) else {
            return exec_err!("a page is corrupt");
        };
        let stored = stored?;
        let rows = stored.num_rows();
        self.missing -= rows;
        if let (0, Data::Local(file)) = (self.missing, self.chunks.data.as_ref()) {
            file.check_unchanged()?;
        }
        let column = |column| match self.shape.origin(column) {
            Origin::Constant(value) => value.to_array_of_size(rows),
            Origin::Stored { expr, .. } => expr.evaluate(&stored)?.into_array(rows),
        };
        let schema = &self.shape.decoding.schema;
        let columns = (0..schema.fields().len()).map(column);
        let columns = columns.collect::<Result<_>>()?;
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

    /// The next rows of the file's own columns.
    fn next_stored(&mut self) -> Result<RecordBatch> {
        // Without a reader there is nothing to keep in step with.
        if self.ahead.num_rows() == 0 || self.reader.is_none() {
            self.ahead = self.next_from_reader()?;
        }
        let Some(run) = self.runs.front_mut().filter(|_| !self.direct.is_empty()) else {
            return Ok(std::mem::replace(&mut self.ahead, no_rows()));
        };
        let most = self.ahead.num_rows().min(run.len());
        let Ok((len, direct)) = read_direct(&mut self.direct, run.start, most) else {
            return self.go_on_without_direct();
        };
        run.start += len;
        if run.start == run.end {
            self.runs.pop_front();
        }

        let (schema, mut columns, _) = self.ahead.slice(0, len).into_parts();
        self.ahead = self.ahead.slice(len, self.ahead.num_rows() - len);
        let mut fields = schema.fields().to_vec();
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

    fn go_on_without_direct(&mut self) -> Result<RecordBatch> {
        let (levels, runs) = (&self.shape.decoding.levels, self.runs.make_contiguous());
        self.reader = self.chunks.reader(levels, runs, self.batch_size)?;
        (self.direct, self.ahead) = (Vec::new(), no_rows());
        self.next_from_reader()
    }

    fn next_from_reader(&mut self) -> Result<RecordBatch> {
        let Some(reader) = &mut self.reader else {
            let rows = self.batch_size.min(self.missing);
            let rows = RecordBatchOptions::new().with_row_count(Some(rows));
            return Ok(RecordBatch::try_new_with_options(
                self.ahead.schema(),
                Vec::new(),
                &rows,
            )?);
        };
        match reader.next().transpose()? {
            Some(batch) if batch.num_rows() <= self.missing => Ok(batch),
            Some(_) => exec_err!("a row group has more rows than the footer says"),
            None => exec_err!("a row group ends {} rows early", self.missing),
        }
    }
}

/// Up to `most` rows from one on, as far as no column's page ends, and their number.
fn read_direct(
    columns: &mut [(usize, direct::Column)],
    row: usize,
    mut most: usize,
) -> Result<(usize, Vec<ArrayRef>)> {
    for (_, column) in &mut *columns {
        most = most.min(column.seek(row)?);
    }
    let values = columns.iter_mut().map(|c| c.1.read(row..row + most));
    Ok((most, values.collect::<Result<_>>()?))
}

impl Iterator for Decoder {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = (self.missing > 0).then(|| self.next_batch())?;
        Some(batch.map_err(|error| {
            self.missing = 0;
            self.chunks.group.file.object.blame(error)
        }))
    }
}

impl Chunks {
    fn chunk(&self, leaf: usize) -> errors::Result<&Chunk> {
        let chunk = self.chunks.iter().find(|chunk| chunk.leaf == leaf);
        chunk.ok_or_else(|| ParquetError::General(format!("column {leaf} was not fetched")))
    }

    fn pages(&self, leaf: usize) -> errors::Result<Box<dyn PageReader>> {
        let (chunk, reader) = (self.chunk(leaf)?, Arc::new(Reader(self.data.clone())));
        let (rows, locations) = (self.group.rows(), chunk.locations.clone());
        Ok(Box::new(SerializedPageReader::new(
            reader,
            &chunk.metadata,
            rows,
            locations,
        )?))
    }

    /// `None` if no column comes from the file itself.
    fn reader(
        &self,
        levels: &FieldLevels,
        runs: &[Range<usize>],
        batch_size: usize,
    ) -> Result<Option<ParquetRecordBatchReader>> {
        let (wanted, rows) = (
            runs.iter().map(Range::len).sum::<usize>(),
            self.group.rows(),
        );
        let selection = (wanted < rows)
            .then(|| RowSelection::from_consecutive_ranges(runs.iter().cloned(), rows));
        let batch_size = batch_size.min(wanted);
        let reader = || {
            ParquetRecordBatchReader::try_new_with_row_groups(levels, self, batch_size, selection)
        };
        Ok((!self.chunks.is_empty()).then(reader).transpose()?)
    }

    fn can_be_skimmed(&self, skimming: &Skimming) -> bool {
        let can_read = |chunk: &Chunk| {
            direct::can_read(
                &chunk.metadata,
                chunk.locations.as_deref(),
                self.group.rows(),
            )
        };
        let mut leaves = skimming.direct.iter().flatten().peekable();
        leaves.peek().is_some() && leaves.all(|(leaf, _)| self.chunk(*leaf).is_ok_and(can_read))
    }

    fn direct_columns(
        &self,
        skimming: &Skimming,
        runs: &[Range<usize>],
    ) -> Result<Vec<(usize, direct::Column)>> {
        let end = runs.last().map_or(0, |run| run.end);
        let mut columns = Vec::new();
        for (place, direct) in skimming.direct.iter().enumerate() {
            if let Some((leaf, kind)) = direct {
                let Chunk {
                    metadata,
                    locations,
                    ..
                } = self.chunk(*leaf)?;
                // Fetched bytes are shared, so their gaps cannot be closed in place.
                let pages = locations
                    .as_ref()
                    .filter(|_| matches!(*self.data, Data::Local(_)));
                let snappy = pages
                    .and_then(|pages| direct::SnappyChunk::of(&self.data, metadata, pages, end));
                columns.push((
                    place,
                    direct::Column::new(self.pages(*leaf)?, snappy, kind.clone()),
                ));
            }
        }
        Ok(columns)
    }
}

impl RowGroups for Chunks {
    fn num_rows(&self) -> usize {
        self.group.rows()
    }

    fn column_chunks(&self, leaf: usize) -> errors::Result<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(Some(self.pages(leaf)?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group.metadata()))
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.group.file.metadata
    }
}

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = errors::Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}
