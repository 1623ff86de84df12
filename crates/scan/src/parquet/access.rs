//! Drives the I/O of one query: opens files, finds their pages, and fetches and decodes rows.
//!
//! Data files and files of deletes are both read through [`FileAccess`]. It also puts the file's
//! name on every error of these steps.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::Result;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::future::try_join_all;
use tokio::sync::Semaphore;

use super::chunk::ChunkFetcher;
use super::decode;
use super::dictionaries::DictionaryCache;
use super::file::{OpenFile, RowGroup};
use super::footer::FooterReader;
use super::memo::Memo;
use super::object::ObjectReader;
use super::pages::{self, ChunkPages, PageLayout};
use super::projection::FileProjection;
use super::stepping::{self, PageStepper};
use crate::files::ParquetFiles;
use crate::manifest::Location;
use crate::read_budget::{ReadBudget, most_in_flight};
use crate::table::{Columns, Decoded};

/// The memory that a query may keep for the locations and statistics of pages.
const MOST_LAYOUT_BYTES: usize = 32 << 20;
/// Counting groups does so little for each row that it pays to take a whole page as one batch.
const GROUPS_BATCH_ROWS: usize = 32_768;

/// The most requests that a query has under way for one table. An embedder's store may have no limit
/// of its own, and a process usually has one of 1,024 open files.
const MOST_REQUESTS: usize = 256;

/// The settings, caches and counters that all reads of one query share.
pub(super) struct FileAccess {
    footers: FooterReader,
    /// The embedder's factory of file readers, if files must be read through it.
    readers: Option<Arc<dyn ParquetFileReaderFactory>>,
    /// Whether the files were named by a Delta or Iceberg log, and not by a fresh listing.
    is_logged: bool,
    fetcher: ChunkFetcher,
    stepper: PageStepper,
    dictionaries: Arc<DictionaryCache>,
    /// The budget for reads that apply deletes. It is separate because deletes are read at once and
    /// whole, on behalf of whichever reader needs them first.
    #[cfg(feature = "deletes")]
    pub delete_read_budget: Arc<ReadBudget>,
    /// The pages found so far, by file number, row group and leaves. Blocks that are read at the
    /// same time share one look-up.
    layouts: Memo<(usize, usize, Vec<usize>), PageLayout>,
    next_file_number: AtomicUsize,
    batch_size: usize,
    bytes_read: Count,
    requests: Arc<Semaphore>,
}

impl FileAccess {
    pub fn new(files: &ParquetFiles, context: &TaskContext, bytes_read: Count) -> Self {
        let in_flight = most_in_flight(context.memory_pool().as_ref());
        let mut footers = FooterReader::new(&context.runtime_env(), files.settings.footer_bytes);
        footers.wants_index = true;
        let disk = context.session_config().get_extension();
        Self {
            stepper: PageStepper::new(footers.cache.clone(), disk),
            footers,
            readers: files.readers.clone(),
            is_logged: files.manifest.identities.is_some(),
            fetcher: ChunkFetcher::new(in_flight / 2),
            dictionaries: DictionaryCache::new(in_flight / 4),
            #[cfg(feature = "deletes")]
            delete_read_budget: ReadBudget::unreserved(in_flight),
            layouts: Memo::new(MOST_LAYOUT_BYTES, pages::memory),
            next_file_number: AtomicUsize::new(0),
            batch_size: context.session_config().batch_size(),
            bytes_read,
            requests: Arc::new(Semaphore::new(MOST_REQUESTS)),
        }
    }

    /// Returns a reader of a file's bytes, without making any request.
    pub fn object(&self, location: &Location) -> Result<ObjectReader> {
        let (readers, bytes_read) = (self.readers.clone(), self.bytes_read.clone());
        let runtime = &self.footers.runtime;
        let mut object = ObjectReader::new(location.clone(), runtime, readers, bytes_read)?;
        object.requests = Some(self.requests.clone());
        Ok(object)
    }

    /// Reads the footer of a file, and finds out whether the file is on local disk.
    pub async fn open(&self, location: &Location) -> Result<OpenFile> {
        let mut object = self.object(location)?;
        let footer = async {
            if self.is_logged {
                object.refresh_local_meta().await?;
            }
            let footer = self.footers.read(&mut object).await?;
            self.find_on_disk(&mut object).await?;
            Ok(footer)
        };
        Ok(OpenFile {
            metadata: footer.await.map_err(|error| object.with_file_name(error))?,
            number: self.next_file_number.fetch_add(1, Relaxed),
            object,
        })
    }

    /// Gives `object` its path on local disk, if it has one. The path is cached between queries,
    /// because asking the store takes a trip to another thread, which costs more than reading a
    /// page.
    async fn find_on_disk(&self, object: &mut ObjectReader) -> Result<()> {
        if object.cannot_be_local() {
            return Ok(());
        }
        if let Some(path) = self.footers.cache.local_path(object) {
            object.set_local_path(path);
        } else if let Some(path) = object.local_path().await? {
            self.footers.cache.keep_local_path(object, path.to_owned());
        }
        Ok(())
    }

    /// Returns the pages of the leaves that `projection` reads in `group`. It tries the query's
    /// memo first, then the session's cache, and then the file.
    pub async fn layout(
        &self,
        group: &RowGroup,
        projection: &FileProjection,
    ) -> Result<PageLayout> {
        let (leaves, cache) = (&projection.plan.leaves, &self.footers.cache);
        let load = async {
            if let Some(layout) = cache.layout(group, leaves) {
                return Ok(layout);
            }
            let layout = pages::locate(group, leaves).await?;
            cache.keep_layout(group, leaves, layout.clone());
            Ok(layout)
        };
        let key = (group.file.number, group.index, leaves.clone());
        let layout = self.layouts.get(key, load).await;
        layout.map_err(|error| group.file.object.with_file_name(error))
    }

    /// Finds the page that holds `row` in the largest of `leaves`, by stepping over the page headers
    /// of them all. Returns its rows. The pages that were fetched for it are kept for its read.
    pub async fn step_to(
        &self,
        group: &RowGroup,
        leaves: &[usize],
        row: usize,
        read_budget: &ReadBudget,
    ) -> Result<Range<usize>> {
        let step = |leaf, row| (self.stepper).page_at(group, leaf, row, &self.fetcher, read_budget);
        let all = async |row| {
            let steps: Vec<_> = leaves.iter().map(|&leaf| step(leaf, row)).collect();
            try_join_all(steps)
                .await
                .map_err(|error| group.file.object.with_file_name(error))
        };
        let size = |nth: &usize| group.metadata().column(leaves[*nth]).compressed_size();
        let largest = (0..leaves.len()).max_by_key(size).unwrap_or_default();
        let rows = all(row).await?.swap_remove(largest);
        // The pages of the other leaves may end before this one does.
        all(rows.end - 1).await?;
        Ok(rows)
    }

    /// Adds to `layout` the pages that stepping has found, for the leaves in which they hold all of
    /// `runs`. A whole chunk is cheaper to fetch without them.
    fn with_stepped(
        &self,
        layout: PageLayout,
        group: &RowGroup,
        leaves: &[usize],
        runs: &[Range<usize>],
    ) -> PageLayout {
        let is_whole = runs.iter().map(Range::len).sum::<usize>() == group.rows();
        if is_whole || layout.iter().all(Option::is_some) {
            return layout;
        }
        let end = runs.last().map_or(0, |run| run.end);
        let pages = |(located, &leaf): (&Option<ChunkPages>, &usize)| match located {
            None if stepping::suits(group, leaf) => self.stepper.known(group, leaf, end),
            _ => located.clone(),
        };
        layout.iter().zip(leaves).map(pages).collect()
    }

    /// Fetches the pages that hold `runs`, and returns an iterator that decodes those rows. `runs`
    /// count from the group's first row.
    pub async fn read(
        &self,
        group: &RowGroup,
        projection: &Arc<FileProjection>,
        runs: &[Range<usize>],
        columns: Columns,
        read_budget: &ReadBudget,
    ) -> Result<Decoded> {
        let layout = self.layout(group, projection).await?;
        let read = async {
            let leaves = &projection.plan.leaves;
            let layout = self.with_stepped(layout, group, leaves, runs);
            let chunks = self
                .fetcher
                .fetch(group, leaves, &layout, runs, read_budget)
                .await?;
            for (&leaf, pages) in leaves.iter().zip(layout.iter()) {
                if pages.is_none() && stepping::suits(group, leaf) {
                    self.stepper.learn(group, leaf, &chunks.data);
                }
            }
            let batch_size = match columns {
                Columns::Groups => self.batch_size.max(GROUPS_BATCH_ROWS),
                _ => self.batch_size,
            };
            self.dictionaries.reserve(read_budget);
            let (projection, cache) = (projection.clone(), &self.dictionaries);
            decode::rows(chunks, runs, projection, columns, batch_size, cache)
        };
        read.await
            .map_err(|error| group.file.object.with_file_name(error))
    }
}
