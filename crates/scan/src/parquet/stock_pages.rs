//! Notes the places of pages in the column chunks that DataFusion's own scan fetches whole.
//!
//! Any plain query on a remote folder thus spares later samples their stepping, as a read by this
//! crate does. The scan gets the same bytes and errors as without these readers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::byte_source::{ByteSource, FetchedRanges};
use super::disk_cache::PageCacheFolder;
use super::first_pages::FirstPages;
use super::stepping::{disk_key, is_worth_stepping};
use crate::manifest::Location;

/// Wraps a factory of readers, which must cache footers, so that its readers fill `cache`.
#[derive(Debug)]
pub(crate) struct PageNotingFactory {
    pub inner: Arc<dyn ParquetFileReaderFactory>,
    pub store: Arc<ObjectStoreUrl>,
    pub cache: Arc<PageCacheFolder>,
}

impl ParquetFileReaderFactory for PageNotingFactory {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_bytes: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let (store, meta) = (self.store.clone(), file.object_meta.clone());
        Ok(Box::new(PageNotingReader {
            inner: (self.inner).create_reader(partition, file, footer_bytes, metrics)?,
            location: Location { store, meta },
            cache: self.cache.clone(),
            footer: None,
        }))
    }
}

struct PageNotingReader {
    inner: Box<dyn AsyncFileReader + Send>,
    location: Location,
    cache: Arc<PageCacheFolder>,
    footer: Option<Arc<ParquetMetaData>>,
}

impl PageNotingReader {
    /// Saves the pages of each chunk without a page index that is one of `ranges`.
    fn note(&self, footer: &ParquetMetaData, ranges: &[Range<u64>], fetched: &[Bytes]) {
        for group in footer.row_groups() {
            let rows = usize::try_from(group.num_rows()).unwrap_or(0);
            let chunks = group.columns().iter().filter(|chunk| {
                chunk.offset_index_offset().is_none() && is_worth_stepping(chunk, rows)
            });
            for chunk in chunks {
                let start = chunk
                    .dictionary_page_offset()
                    .unwrap_or(chunk.data_page_offset());
                let is_chunk = |(range, bytes): &(&Range<u64>, &Bytes)| {
                    range.start as i64 == start && bytes.len() as i64 == chunk.compressed_size()
                };
                let Some((range, bytes)) = ranges.iter().zip(fetched).find(is_chunk) else {
                    continue;
                };
                let data = FetchedRanges::default().with([(range.start, bytes.clone())]);
                let (key, data) = (
                    disk_key(&self.location, chunk, rows),
                    ByteSource::Fetched(data),
                );
                let known = self.cache.load(&key);
                let known = known.unwrap_or_else(|| FirstPages::none(chunk, rows));
                if !known.cursor.is_at_end()
                    && let Some(all) = known.completed(chunk, &data)
                {
                    self.cache.save(&key, &all);
                }
            }
        }
    }
}

impl AsyncFileReader for PageNotingReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.inner.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        let fetch = async move {
            let fetched = self.inner.get_byte_ranges(ranges.clone()).await?;
            // A scan with a predicate may have read the footer through another reader.
            if self.footer.is_none() {
                _ = self.get_metadata(Some(&ArrowReaderOptions::new())).await;
            }
            if let Some(footer) = &self.footer {
                self.note(footer, &ranges, &fetched);
            }
            Ok(fetched)
        };
        fetch.boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        let footer = async move {
            let footer = self.inner.get_metadata(options).await?;
            Ok(self.footer.insert(footer).clone())
        };
        footer.boxed()
    }
}
