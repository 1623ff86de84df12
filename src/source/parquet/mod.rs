//! Parquet files as a table: a segment for each row group, and a block for each page.
//!
//! DataFusion's own scan cannot serve here. It fetches whole column chunks unless a filter makes it
//! load the page index, and always fetches the dictionary, which may be six times a page's size.
//! So this module finds and fetches pages itself, and hands them to the `parquet` crate to decode.

mod chunk;
mod decode;
mod footer;
mod header;
mod layouts;
mod memo;
mod object;
mod pages;
mod shape;
mod statistics;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;

use self::chunk::Fetcher;
use self::footer::File;
use self::layouts::Layout;
use self::pages::Pages;
use super::Query;
use super::bounds::Bounds;
use super::table::{Columns, Decoded, PageBounds, Table};

/// Without pages, blocks this large are worth a word of advice.
const LARGE_BLOCK_ROWS: usize = 50_000;

/// One row group of one file.
#[derive(Clone)]
struct Group {
    file: Arc<File>,
    index: usize,
}

impl Group {
    fn metadata(&self) -> &datafusion::parquet::file::metadata::RowGroupMetaData {
        self.file.metadata.row_group(self.index)
    }

    fn rows(&self) -> usize {
        self.metadata().num_rows() as usize
    }
}

pub(super) struct ParquetTable {
    query: Arc<Query>,
    groups: Vec<Group>,
    segments: Vec<usize>,

    fetcher: Fetcher,
    is_remote: bool,
    /// DataFusion's switches, for files whose statistics are wrong.
    trusts_groups: bool,
    trusts_pages: bool,
    batch_size: usize,
    lacked_index: AtomicBool,
}

impl ParquetTable {
    pub async fn open(
        query: &Arc<Query>,
        config: &FileScanConfig,
        source: &ParquetSource,
        context: &TaskContext,
        bytes_read: Count,
    ) -> Result<Self> {
        let is_remote = !config.object_store_url.as_str().starts_with("file:");
        let mut groups = Vec::new();
        for file in footer::open_all(query, config, source, context, is_remote, bytes_read).await? {
            let file = Arc::new(file);
            let group = |index| Group {
                file: file.clone(),
                index,
            };
            groups.extend(
                (0..file.metadata.num_row_groups())
                    .map(group)
                    .filter(|g| g.rows() > 0),
            );
        }
        let options = &source.table_parquet_options().global;
        Ok(Self {
            trusts_groups: options.pruning,
            trusts_pages: options.pruning && options.enable_page_index,
            query: query.clone(),
            segments: groups.iter().map(Group::rows).collect(),
            groups,

            fetcher: Fetcher::new(),
            is_remote,
            batch_size: context.session_config().batch_size(),
            lacked_index: AtomicBool::new(false),
        })
    }

    async fn layout(&self, segment: usize, columns: Columns) -> Result<Layout> {
        let group = &self.groups[segment];
        let leaves = &group.file.shape.decoding(columns).leaves;
        let layout = layouts::of(group, leaves);
        layout.await.map_err(|error| group.file.object.blame(error))
    }
}

#[async_trait]
impl Table for ParquetTable {
    fn segments(&self) -> &[usize] {
        &self.segments
    }

    fn is_remote(&self) -> bool {
        self.is_remote
    }

    fn bounds(&self) -> Result<Vec<Bounds>> {
        let schema = &self.query.early.schema;
        if self.trusts_groups {
            return statistics::of_groups(&self.groups, schema);
        }
        let unknown = |field: &FieldRef| Bounds::unknown(field.data_type(), self.groups.len());
        Ok(schema.fields().iter().map(unknown).collect())
    }

    async fn page_bounds(&self, segment: usize) -> Result<Option<PageBounds>> {
        if !self.trusts_pages {
            return Ok(None);
        }
        let layout = self.layout(segment, Columns::Early).await?;
        statistics::of_pages(&self.groups[segment], &layout, &self.query.early.schema)
    }

    /// Pages of different columns need not line up. Blocks follow the largest column.
    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>> {
        let group = &self.groups[segment];
        let layout = self.layout(segment, Columns::Early).await?;
        if layout.iter().any(Option::is_none) && self.is_remote && group.rows() >= LARGE_BLOCK_ROWS
        {
            self.lacked_index.store(true, Ordering::Relaxed);
        }
        let leaves = &group.file.shape.decoding(Columns::Early).leaves;
        let sizes = leaves
            .iter()
            .map(|&leaf| group.metadata().column(leaf).compressed_size());
        let located: Option<Vec<&Pages>> = layout.iter().map(Option::as_ref).collect();
        let largest = located.and_then(|all| all.into_iter().zip(sizes).max_by_key(|c| c.1));
        Ok(largest.map_or(0..group.rows(), |(pages, _)| pages.rows(pages.page_of(row))))
    }

    async fn read(
        &self,
        segment: usize,
        spans: &[Range<usize>],
        columns: Columns,
    ) -> Result<Decoded> {
        let group = &self.groups[segment];
        let layout = self.layout(segment, columns).await?;
        let schema = self.query.columns(columns).schema.clone();
        let leaves = &group.file.shape.decoding(columns).leaves;
        let read = async {
            let chunks = self
                .fetcher
                .fetch(segment, group, leaves, &layout, spans)
                .await?;
            decode::rows(chunks, spans, columns, schema, self.batch_size)
        };
        read.await.map_err(|error| group.file.object.blame(error))
    }

    fn advice(&self) -> Option<&'static str> {
        self.lacked_index.load(Ordering::Relaxed).then_some(
            "Files without a page index are fetched by the row group. Write one \
             (pyarrow: write_page_index=True) to sample single pages.",
        )
    }
}
