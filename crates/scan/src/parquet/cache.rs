//! Keeps footers, page layouts and the local paths of files between queries, in the session's
//! metadata cache.
//!
//! DataFusion keys that cache by a file's path. A footer is stored under that path and in
//! DataFusion's own type, so that its scan and ours share footers. The other entries get made-up
//! paths below the file's, such as `a.parquet/pages of 0,3 in group 2`.

use std::any::Any;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use datafusion::common::HashMap;
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::execution::cache::cache_manager::{
    CachedFileMetadataEntry, FileMetadata, FileMetadataCache,
};
use datafusion::parquet::file::metadata::ParquetMetaData;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::file::RowGroup;
use super::first_pages::FirstPages;
use super::local::inode;
use super::object::ObjectReader;
use super::pages::{self, PageLayout};
use crate::manifest::e_tag;

/// DataFusion's cache of file metadata, with stricter checks that an entry belongs to a file.
#[derive(Clone)]
pub(super) struct MetadataCache(pub Arc<FileMetadataCache>);

impl MetadataCache {
    pub fn footer(&self, object: &ObjectReader) -> Option<Arc<ParquetMetaData>> {
        let entry = self.get(&object.location.meta.location, object)?;
        let footer = entry.as_any().downcast_ref::<CachedParquetMetaData>()?;
        Some(footer.parquet_metadata().clone())
    }

    pub fn keep_footer(&self, object: &ObjectReader, footer: Arc<ParquetMetaData>) {
        let entry = Arc::new(CachedParquetMetaData::new(footer));
        self.put(&object.location.meta.location, object, entry);
    }

    pub fn layout(&self, group: &RowGroup, leaves: &[usize]) -> Option<PageLayout> {
        self.get_custom(&layout_key(group, leaves), &group.file.object)
    }

    pub fn keep_layout(&self, group: &RowGroup, leaves: &[usize], layout: PageLayout) {
        let entry = Arc::new(CustomEntry {
            bytes: pages::memory(&layout),
            value: layout,
        });
        self.put(&layout_key(group, leaves), &group.file.object, entry);
    }

    pub fn first_pages(&self, group: &RowGroup, leaf: usize) -> Option<FirstPages> {
        self.get_custom(&first_pages_key(group, leaf), &group.file.object)
    }

    pub fn keep_first_pages(&self, group: &RowGroup, leaf: usize, value: FirstPages) {
        let bytes = value.memory();
        let entry = Arc::new(CustomEntry { value, bytes });
        self.put(&first_pages_key(group, leaf), &group.file.object, entry);
    }

    /// Returns the path on disk that the store of `object` gave earlier. Returns `None` if the path
    /// came from another store, or if another file has since taken the path.
    pub fn local_path(&self, object: &ObjectReader) -> Option<PathBuf> {
        let local: LocalPath = self.get_custom(&path_key(object), object)?;
        let is_of_store = local.store.ptr_eq(&Arc::downgrade(&object.store));
        (is_of_store && inode(&local.path) == Some(local.inode)).then_some(local.path)
    }

    pub fn keep_local_path(&self, object: &ObjectReader, path: PathBuf) {
        if let Some(inode) = inode(&path) {
            let (bytes, store) = (path.capacity(), Arc::downgrade(&object.store));
            let value = LocalPath { store, path, inode };
            self.put(
                &path_key(object),
                object,
                Arc::new(CustomEntry { value, bytes }),
            );
        }
    }

    /// Returns the value of a valid [`CustomEntry`] of type `T`.
    fn get_custom<T: Clone + 'static>(&self, key: &Path, object: &ObjectReader) -> Option<T> {
        let entry = self.get(key, object)?;
        Some(
            entry
                .as_any()
                .downcast_ref::<CustomEntry<T>>()?
                .value
                .clone(),
        )
    }

    /// Returns the entry under `key`, if it was made from this very version of the file.
    ///
    /// DataFusion tells files apart by a key without its bucket, by the size, and by a time that S3
    /// keeps in whole seconds, which is not enough. So our entries also record their store, and
    /// DataFusion's own entries count only if they have the file's ETag.
    fn get(&self, key: &Path, object: &ObjectReader) -> Option<Arc<dyn FileMetadata>> {
        let meta = &object.location.meta;
        let entry = self.0.get(key).filter(|_| object.is_cacheable())?;
        let is_of_store = match &entry.meta.version {
            Some(version) => *version == store_and_version(object),
            None => e_tag(meta).is_some(),
        };
        let is_valid = is_of_store && entry.is_valid_for(meta) && e_tag(&entry.meta) == e_tag(meta);
        is_valid.then_some(entry.file_metadata)
    }

    /// Stores an entry, and records the file's store in the entry's `version` for `get` to check.
    fn put(&self, key: &Path, object: &ObjectReader, entry: Arc<dyn FileMetadata>) {
        let meta = ObjectMeta {
            version: Some(store_and_version(object)),
            ..object.location.meta.clone()
        };
        if object.is_cacheable() {
            self.0.put(key, CachedFileMetadataEntry::new(meta, entry));
        }
    }
}

/// Returns the URL of the file's store, followed by the file's version if it has one.
fn store_and_version(object: &ObjectReader) -> String {
    let version = object.location.meta.version.as_deref().unwrap_or_default();
    format!("{}{version}", object.location.store)
}

fn path_key(object: &ObjectReader) -> Path {
    object.location.meta.location.clone().join("place on disk")
}

fn layout_key(group: &RowGroup, leaves: &[usize]) -> Path {
    let leaves: Vec<_> = leaves.iter().map(usize::to_string).collect();
    let file = group.file.object.location.meta.location.clone();
    file.join(format!(
        "pages of {} in group {}",
        leaves.join(","),
        group.index
    ))
}

fn first_pages_key(group: &RowGroup, leaf: usize) -> Path {
    let file = group.file.object.location.meta.location.clone();
    file.join(format!("first pages of {leaf} in group {}", group.index))
}

/// Where a file lies on local disk.
#[derive(Clone)]
struct LocalPath {
    /// The store that gave the path. Another store may map the same key to another file.
    store: Weak<dyn ObjectStore>,
    path: PathBuf,
    inode: u64,
}

/// A cache entry of a type that DataFusion does not know.
struct CustomEntry<T> {
    value: T,
    /// The memory that `value` takes, which counts against the cache's limit.
    bytes: usize,
}

impl<T: Send + Sync + 'static> FileMetadata for CustomEntry<T> {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn memory_size(&self) -> usize {
        size_of::<CachedFileMetadataEntry>() + self.bytes
    }

    fn extra_info(&self) -> HashMap<String, String> {
        HashMap::new()
    }
}
