//! Keeps the decompressed dictionary pages of local files for the rest of a query.
//!
//! A sample reads single pages, and a dictionary may be a hundred times the size of one. So the
//! blocks of one chunk share its dictionary, or as much of it as they have needed so far.
//!
//! A full cache takes no more dictionaries. Draws are random, so no eviction would do better.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageMetadata, PageReader};
use datafusion::parquet::errors;
use parking_lot::Mutex;

use super::file::RowGroup;
use crate::read_budget::ReadBudget;
use skyline_core::dominance::TransientReservation;

/// About how many bytes an entry of the cache takes, apart from its dictionary.
const ENTRY_BYTES: usize = 256;
/// The memory of the cache is reserved in steps of at least this size.
const LEAST_RESERVED_BYTES: usize = 1 << 20;

/// The body of a dictionary page with plain entries, decompressed in whole or in part.
#[derive(Clone)]
pub(super) struct UnpackedDictionary {
    pub bytes: Bytes,
    /// The number of entries in the whole page.
    pub entries: u32,
    /// The offset in the stored body of what has yet to be decompressed, or `None` if nothing has.
    pub rest: Option<usize>,
}

/// The number of a file, the index of a row group in it, and the index of a leaf.
type ChunkKey = (usize, usize, usize);

/// The dictionaries that the reads of one query have decompressed.
pub(super) struct DictionaryCache(Mutex<CacheState>);

#[derive(Default)]
struct CacheState {
    kept: HashMap<ChunkKey, UnpackedDictionary>,
    bytes: usize,
    most_bytes: usize,
    /// How many of the bytes are reserved, and their reservations.
    reserved: (usize, Vec<TransientReservation>),
}

impl DictionaryCache {
    pub fn new(most_bytes: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(CacheState {
            most_bytes,
            ..CacheState::default()
        })))
    }

    /// Reserves the memory of what earlier reads have added, if the pool can spare it.
    pub fn reserve(&self, read_budget: &ReadBudget) {
        let mut state = self.0.lock();
        let missing = state.bytes - state.reserved.0;
        if missing >= LEAST_RESERVED_BYTES
            && let Some(reservation) = read_budget.reserve_transient(missing as u64)
        {
            state.reserved.0 += missing;
            state.reserved.1.push(reservation);
        }
    }

    /// Returns the place for the dictionary of one leaf in `group`.
    pub fn entry(self: &Arc<Self>, group: &RowGroup, leaf: usize) -> DictionaryEntry {
        DictionaryEntry(Some((self.clone(), (group.file.number, group.index, leaf))))
    }
}

/// The place of one chunk's dictionary in a cache. The default belongs to no cache, and keeps
/// nothing.
#[derive(Clone, Default)]
pub(super) struct DictionaryEntry(Option<(Arc<DictionaryCache>, ChunkKey)>);

impl DictionaryEntry {
    pub fn get(&self) -> Option<UnpackedDictionary> {
        let (cache, key) = self.0.as_ref()?;
        cache.0.lock().kept.get(key).cloned()
    }

    /// Keeps `dictionary`, if it is longer than the one that is kept and the cache has room.
    pub fn keep(&self, dictionary: &UnpackedDictionary) {
        let Some((cache, key)) = &self.0 else {
            return;
        };
        let size = |dictionary: &UnpackedDictionary| ENTRY_BYTES + dictionary.bytes.len();
        let mut state = cache.0.lock();
        let more = size(dictionary).saturating_sub(state.kept.get(key).map_or(0, size));
        if more > 0 && state.bytes + more <= state.most_bytes {
            state.bytes += more;
            state.kept.insert(*key, dictionary.clone());
        }
    }
}

/// A reader of a chunk's pages that takes the dictionary page from a cache, or else adds it there.
pub(super) struct CachedPages<R> {
    pub pages: R,
    pub dictionary: DictionaryEntry,
}

impl<R: PageReader> PageReader for CachedPages<R> {
    fn get_next_page(&mut self) -> errors::Result<Option<Page>> {
        // Only the first page that is read can be the dictionary.
        let dictionary = std::mem::take(&mut self.dictionary);
        if let Some(kept) = dictionary.get().filter(|kept| kept.rest.is_none())
            && self.peek_next_page()?.is_some_and(|next| next.is_dict)
        {
            self.skip_next_page()?;
            return Ok(Some(Page::DictionaryPage {
                buf: kept.bytes,
                num_values: kept.entries,
                encoding: Encoding::PLAIN,
                is_sorted: false,
            }));
        }
        let page = self.pages.get_next_page()?;
        if let Some(Page::DictionaryPage {
            buf,
            num_values,
            encoding: Encoding::PLAIN | Encoding::PLAIN_DICTIONARY,
            ..
        }) = &page
        {
            dictionary.keep(&UnpackedDictionary {
                bytes: buf.clone(),
                entries: *num_values,
                rest: None,
            });
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> errors::Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> errors::Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> errors::Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl<R: PageReader> Iterator for CachedPages<R> {
    type Item = errors::Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
    use datafusion::arrow::compute::concat_batches;
    use datafusion::common::config::ParquetOptions;
    use datafusion::execution::TaskContext;
    use datafusion::execution::object_store::ObjectStoreUrl;
    use datafusion::parquet::arrow::ArrowWriter;
    use datafusion::parquet::basic::Compression;
    use datafusion::parquet::file::properties::WriterProperties;
    use datafusion::physical_plan::metrics::Count;
    use object_store::ObjectStoreExt;
    use object_store::local::LocalFileSystem;
    use object_store::path::Path;
    use rand::rngs::Xoshiro256PlusPlus as Rng;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::columns::TableColumns;
    use crate::files::ParquetFiles;
    use crate::manifest::{Location, Manifest};
    use crate::parquet::access::FileAccess;
    use crate::parquet::projection::FileProjector;
    use crate::table::Columns;

    const GROUP_ROWS: usize = 30_000;
    const PAGE_ROWS: usize = 1500;

    #[tokio::test]
    async fn single_pages_in_any_order_read_each_dictionary_about_once() {
        let mut rng = Rng::seed_from_u64(1);
        let numbers = Vec::from_iter((0..2 * GROUP_ROWS).map(|_| rng.random_range(0..50_000i64)));
        let scrambled = |number: &i64| number.wrapping_mul(0x1e37_79b9_7f4a_7c15);
        let scrambled = Int64Array::from_iter_values(numbers.iter().map(scrambled));
        let text = StringArray::from_iter_values(numbers.iter().map(i64::to_string));
        let columns: [ArrayRef; 3] = [
            Arc::new(Int64Array::from(numbers)),
            Arc::new(scrambled),
            Arc::new(text),
        ];
        let rows = RecordBatch::try_from_iter(["a", "b", "c"].into_iter().zip(columns)).unwrap();
        let (schema, on_disk) = (rows.schema(), tempfile::NamedTempFile::new().unwrap());
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(GROUP_ROWS))
            .set_write_batch_size(PAGE_ROWS)
            .set_data_page_row_count_limit(PAGE_ROWS);
        let mut writer =
            ArrowWriter::try_new(&on_disk, schema.clone(), Some(properties.build())).unwrap();
        writer.write(&rows).unwrap();
        writer.close().unwrap();
        let path = Path::from_filesystem_path(&on_disk).unwrap();
        let location = Location {
            meta: LocalFileSystem::new().head(&path).await.unwrap(),
            store: ObjectStoreUrl::local_filesystem().into(),
        };

        let manifest = Manifest::new(schema.clone(), Vec::new(), vec![None; 3]);
        let files = ParquetFiles::new(manifest, (&ParquetOptions::default()).into());
        let projector =
            FileProjector::new(&files, TableColumns::new(&schema).select(vec![0, 1, 2]));
        // Whole pages are skimmed, and the Arrow reader takes a few rows of each.
        for len in [PAGE_ROWS, 10] {
            let bytes_read = Count::new();
            let access = FileAccess::new(&files, &TaskContext::default(), bytes_read.clone());
            let file = access.open(&location).await.unwrap();
            let projection = projector.of(&file.metadata, None).unwrap();
            let (groups, budget) = (RowGroup::all_of(file), ReadBudget::unreserved(1 << 30));
            let mut starts = Vec::from_iter((0..2 * GROUP_ROWS).step_by(PAGE_ROWS));
            starts.shuffle(&mut rng);
            for start in starts {
                let (group, first) = (&groups[start / GROUP_ROWS], start % GROUP_ROWS);
                let runs = Vec::from_iter(std::iter::once(first..first + len));
                let read = access.read(group, &projection, &runs, Columns::Skimmed, &budget);
                let batches = Vec::from_iter(read.await.unwrap().map(Result::unwrap));
                assert!(concat_batches(&schema, &batches).unwrap() == rows.slice(start, len));
            }
            let (read, size) = (bytes_read.value() as u64, location.meta.size);
            assert!(read < size * 3 / 2, "{read} of {size}");
        }
    }
}
