//! Decodes fetched pages into the table's columns, with the `parquet` crate's Arrow reader.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelection};
use datafusion::parquet::column::page::{PageIterator, PageReader};
use datafusion::parquet::errors::{self, ParquetError};
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::chunk::Chunks;
use super::data::{Data, Reader};
use super::shape::{Origin, Shape};
use crate::source::table::Decoded;

pub(super) fn rows(
    chunks: Chunks,
    runs: &[Range<usize>],
    shape: Arc<Shape>,
    batch_size: usize,
) -> Result<Decoded> {
    let missing: usize = runs.iter().map(Range::len).sum();
    let batch_size = batch_size.min(missing);
    let rows = chunks.group.rows();
    let selection =
        (missing < rows).then(|| RowSelection::from_consecutive_ranges(runs.iter().cloned(), rows));
    let levels = &shape.decoding.levels;
    let reader = || {
        ParquetRecordBatchReader::try_new_with_row_groups(levels, &chunks, batch_size, selection)
    };
    let reader = (!chunks.chunks.is_empty()).then(reader).transpose()?;
    Ok(Box::new(Decoder {
        chunks,
        reader,
        shape,
        batch_size,
        missing,
    }))
}

struct Decoder {
    chunks: Chunks,
    /// `None` if no column comes from the file itself.
    reader: Option<ParquetRecordBatchReader>,
    shape: Arc<Shape>,
    batch_size: usize,
    missing: usize,
}

impl Decoder {
    fn next_batch(&mut self) -> Result<RecordBatch> {
        let stored = match &mut self.reader {
            // The crate's decoders panic on some kinds of damage.
            Some(reader) => match catch_unwind(AssertUnwindSafe(|| reader.next())) {
                Ok(Some(batch)) => batch?,
                Ok(None) => return exec_err!("a row group ends {} rows early", self.missing),
                Err(_) => return exec_err!("a page is corrupt"),
            },
            None => {
                let rows = RecordBatchOptions::new()
                    .with_row_count(Some(self.batch_size.min(self.missing)));
                RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &rows)?
            }
        };
        let rows = stored.num_rows();
        let Some(missing) = self.missing.checked_sub(rows) else {
            return exec_err!("a row group has more rows than the footer says");
        };
        self.missing = missing;
        if let (0, Data::Local(file)) = (missing, self.chunks.data.as_ref()) {
            file.check_unchanged()?;
        }
        let column = |column| match self.shape.origin(column) {
            Origin::Constant(value) => value.to_array_of_size(rows),
            Origin::Stored { expr, .. } => expr.evaluate(&stored)?.into_array(rows),
        };
        let schema = &self.shape.decoding.schema;
        let columns = (0..schema.fields().len()).map(column);
        let columns = columns.collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns,
            &options,
        )?)
    }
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

impl RowGroups for Chunks {
    fn num_rows(&self) -> usize {
        self.group.rows()
    }

    fn column_chunks(&self, leaf: usize) -> errors::Result<Box<dyn PageIterator>> {
        let Some(chunk) = self.chunks.iter().find(|chunk| chunk.leaf == leaf) else {
            return Err(ParquetError::General(format!(
                "column {leaf} was not fetched"
            )));
        };
        let reader = Arc::new(Reader(self.data.clone()));
        let pages = SerializedPageReader::new(
            reader,
            &chunk.metadata,
            self.num_rows(),
            chunk.locations.clone(),
        )?;
        Ok(Box::new(OneChunk(Some(Box::new(pages)))))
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
