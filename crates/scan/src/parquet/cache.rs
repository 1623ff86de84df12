//! Keeps footers and the places of files and pages between queries, in DataFusion's cache of the
//! session.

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

use super::file::Group;
use super::local::inode;
use super::object::Object;
use super::pages::{self, Layout};
use crate::manifest::e_tag;

#[derive(Clone)]
pub(super) struct Cache(pub Arc<FileMetadataCache>);

impl Cache {
    pub fn footer(&self, object: &Object) -> Option<Arc<ParquetMetaData>> {
        let entry = self.get(&object.location.meta.location, object)?;
        let footer = entry.as_any().downcast_ref::<CachedParquetMetaData>()?;
        Some(footer.parquet_metadata().clone())
    }

    pub fn keep_footer(&self, object: &Object, footer: Arc<ParquetMetaData>) {
        let entry = Arc::new(CachedParquetMetaData::new(footer));
        self.put(&object.location.meta.location, object, entry);
    }

    pub fn layout(&self, group: &Group, leaves: &[usize]) -> Option<Layout> {
        self.own(&layout_key(group, leaves), &group.file.object)
    }

    pub fn keep_layout(&self, group: &Group, leaves: &[usize], layout: Layout) {
        let entry = Arc::new(Own {
            bytes: pages::memory(&layout),
            value: layout,
        });
        self.put(&layout_key(group, leaves), &group.file.object, entry);
    }

    /// Where the object's own store has said that it lies on disk, if that file is still there.
    pub fn local_path(&self, object: &Object) -> Option<PathBuf> {
        let place: Place = self.own(&path_key(object), object)?;
        let is_of_store = place.store.ptr_eq(&Arc::downgrade(&object.store));
        (is_of_store && inode(&place.path) == Some(place.inode)).then_some(place.path)
    }

    pub fn keep_local_path(&self, object: &Object, path: PathBuf) {
        if let Some(inode) = inode(&path) {
            let (bytes, store) = (path.capacity(), Arc::downgrade(&object.store));
            let value = Place { store, path, inode };
            self.put(&path_key(object), object, Arc::new(Own { value, bytes }));
        }
    }

    fn own<T: Clone + 'static>(&self, key: &Path, object: &Object) -> Option<T> {
        let entry = self.get(key, object)?;
        Some(entry.as_any().downcast_ref::<Own<T>>()?.value.clone())
    }

    /// The cache goes by a key without its bucket, by the size, and by a time that S3 keeps in whole
    /// seconds. So our entries also say which store they are of, and DataFusion's own count only if
    /// they have the file's tag.
    fn get(&self, key: &Path, object: &Object) -> Option<Arc<dyn FileMetadata>> {
        let meta = &object.location.meta;
        let entry = self.0.get(key).filter(|_| object.is_plain())?;
        let is_of_store = match &entry.meta.version {
            Some(version) => *version == stamp(object),
            None => e_tag(meta).is_some(),
        };
        let is_valid = is_of_store && entry.is_valid_for(meta) && e_tag(&entry.meta) == e_tag(meta);
        is_valid.then_some(entry.file_metadata)
    }

    fn put(&self, key: &Path, object: &Object, entry: Arc<dyn FileMetadata>) {
        let meta = ObjectMeta {
            version: Some(stamp(object)),
            ..object.location.meta.clone()
        };
        if object.is_plain() {
            self.0.put(key, CachedFileMetadataEntry::new(meta, entry));
        }
    }
}

fn stamp(object: &Object) -> String {
    let version = object.location.meta.version.as_deref().unwrap_or_default();
    format!("{}{version}", object.location.store)
}

fn path_key(object: &Object) -> Path {
    object.location.meta.location.clone().join("place on disk")
}

fn layout_key(group: &Group, leaves: &[usize]) -> Path {
    let leaves: Vec<_> = leaves.iter().map(usize::to_string).collect();
    let file = group.file.object.location.meta.location.clone();
    file.join(format!(
        "pages of {} in group {}",
        leaves.join(","),
        group.index
    ))
}

#[derive(Clone)]
struct Place {
    store: Weak<dyn ObjectStore>,
    path: PathBuf,
    inode: u64,
}

/// An entry of a kind that DataFusion does not know.
struct Own<T> {
    value: T,
    bytes: usize,
}

impl<T: Send + Sync + 'static> FileMetadata for Own<T> {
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
