//! One query's way to its files: it opens them, finds their pages and decodes their rows.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::Result;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;

use super::chunk::Fetcher;
use super::decode;
use super::file::{File, Group};
use super::footer::Footers;
use super::memo::Memo;
use super::object::Object;
use super::pages::{self, Layout};
use super::shape::Shape;
use crate::files::ParquetFiles;
use crate::manifest::Location;
use crate::read_budget::{ReadBudget, most_in_flight};
use crate::table::{Columns, Decoded};

const MOST_LAYOUT_BYTES: usize = 32 << 20;

pub(super) struct Access {
    footers: Footers,
    readers: Option<Arc<dyn ParquetFileReaderFactory>>,
    is_logged: bool,
    fetcher: Fetcher,
    /// Deletes are read at once and whole, for whichever reader needs them first.
    #[cfg(feature = "deletes")]
    pub for_deletes: Arc<ReadBudget>,
    /// By file, row group and leaves. Blocks that are read at once share one look-up.
    layouts: Memo<(usize, usize, Vec<usize>), Layout>,
    opened: AtomicUsize,
    batch_size: usize,
    bytes_read: Count,
}

impl Access {
    pub fn new(files: &ParquetFiles, context: &TaskContext, bytes_read: Count) -> Self {
        let in_flight = most_in_flight(context.memory_pool().as_ref());
        Self {
            footers: Footers::new(&context.runtime_env(), files.settings.footer_bytes),
            readers: files.readers.clone(),
            is_logged: files.manifest.identities.is_some(),
            fetcher: Fetcher::new(in_flight / 2),
            #[cfg(feature = "deletes")]
            for_deletes: ReadBudget::unreserved(in_flight),
            layouts: Memo::new(MOST_LAYOUT_BYTES, pages::memory),
            opened: AtomicUsize::new(0),
            batch_size: context.session_config().batch_size(),
            bytes_read,
        }
    }

    pub fn object(&self, location: &Location) -> Result<Object> {
        let (readers, bytes_read) = (self.readers.clone(), self.bytes_read.clone());
        Object::new(location.clone(), &self.footers.runtime, readers, bytes_read)
    }

    pub async fn open(&self, location: &Location) -> Result<File> {
        let mut object = self.object(location)?;
        let footer = async {
            if self.is_logged {
                object.look_up().await?;
            }
            let footer = self.footers.read(&mut object).await?;
            self.find_on_disk(&mut object).await?;
            Ok(footer)
        };
        Ok(File {
            metadata: footer.await.map_err(|error| object.blame(error))?,
            number: self.opened.fetch_add(1, Relaxed),
            object,
        })
    }

    /// Asking the store takes a trip to another thread, which costs more than reading a page.
    async fn find_on_disk(&self, object: &mut Object) -> Result<()> {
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

    pub async fn layout(&self, group: &Group, shape: &Shape) -> Result<Layout> {
        let (leaves, cache) = (&shape.decoding.leaves, &self.footers.cache);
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
        layout.map_err(|error| group.file.object.blame(error))
    }

    /// `runs` count from the group's first row.
    pub async fn read(
        &self,
        group: &Group,
        shape: &Arc<Shape>,
        runs: &[Range<usize>],
        columns: Columns,
        read_budget: &ReadBudget,
    ) -> Result<Decoded> {
        let layout = self.layout(group, shape).await?;
        let read = async {
            let leaves = &shape.decoding.leaves;
            let chunks = self
                .fetcher
                .fetch(group, leaves, &layout, runs, read_budget)
                .await?;
            decode::rows(chunks, runs, shape.clone(), columns, self.batch_size)
        };
        read.await.map_err(|error| group.file.object.blame(error))
    }
}
