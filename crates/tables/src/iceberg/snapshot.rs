//! Reads those manifest files of an Iceberg snapshot that a scan needs.
//!
//! A table is opened as an *outline*, whose files are the manifest files, with the bounds that the
//! manifest list gives them. A scan narrows the outline by its filters, and asks for what is left.
//! So `WHERE day = 3` reads only the manifest files that may hold that day.
//!
//! The session caches the last result, and one of all manifest files serves any later scan. The
//! invariant is that a scan gets the same files with and without that cache.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, internal_datafusion_err};
use futures::{StreamExt, TryStreamExt};

use super::manifest_file::ManifestFile;
use super::manifest_list::ManifestListEntry;
use super::metadata::Metadata;
use super::paths::{self, PathMapper};
use super::{MetadataVersion, assemble};
use crate::env::TableEnv;
use skyline_scan::{
    Bounds, ColumnStats, DataFile, FileLists, Manifest, Progress, Remark, await_task,
};

/// The number of manifest files that are read at once. Each may be several megabytes, and much more
/// once it is decoded.
const MANIFEST_FILES_AT_ONCE: usize = 32;

/// The current snapshot of `metadata`, of which the manifest list has been read.
pub(super) struct SnapshotFiles {
    /// The environment, whose cache holds this value.
    pub env: Weak<TableEnv>,
    /// The table's name, for errors.
    pub table: String,
    /// The key under which the result is cached, and the version that it must be of.
    pub cache_key: (String, MetadataVersion),
    pub metadata: Arc<Metadata>,
    pub schema: SchemaRef,
    pub paths: Arc<PathMapper>,
    pub listed: Vec<ManifestListEntry>,
    /// The warning that the metadata file may not be the table's current one.
    pub doubt: Option<Remark>,
}

/// The manifest of some of a snapshot's manifest files.
struct CachedFiles {
    version: MetadataVersion,
    /// The indices of those manifest files in the manifest list, in order.
    read: Vec<usize>,
    manifest: Arc<Manifest>,
    /// For each file of `manifest`, the index of the manifest file that lists it.
    origins: Vec<usize>,
}

impl SnapshotFiles {
    /// Returns the outline of the snapshot. Each of its files carries its index in the list.
    pub fn into_outline(self) -> Result<Manifest> {
        let file = |(index, listed): (usize, &ManifestListEntry)| {
            Ok(Arc::new(DataFile {
                reading: Some(Arc::new(index)),
                ..DataFile::new(self.paths.location(&listed.path, 0)?, None)
            }))
        };
        let column = |field: &FieldRef| {
            let of = |listed: &ManifestListEntry| listed.bounds(field, &self.metadata);
            let bounds: Vec<_> = self.listed.iter().map(of).collect();
            if bounds.iter().all(Option::is_none) {
                return Ok(None);
            }
            let unknown = || Bounds::unknown(field.data_type(), 1);
            let bounds: Vec<_> = bounds
                .into_iter()
                .map(|b| b.unwrap_or_else(unknown))
                .collect();
            Bounds::concat(&bounds, field.data_type()).map(|all| Some(ColumnStats::bounded(all)))
        };
        let outline = Manifest::logged(
            Schema::clone(&self.schema),
            (self.listed.iter().enumerate().map(file)).collect::<Result<_>>()?,
            (self.schema.fields().iter().map(column)).collect::<Result<_>>()?,
        );
        Ok(Manifest {
            version: self.version()?,
            lists: Some(Arc::new(self)),
            ..outline
        })
    }

    fn version(&self) -> Result<Option<String>> {
        let snapshot = self.metadata.snapshot()?;
        Ok(snapshot.map(|snapshot| self.metadata.version_of(snapshot)))
    }

    /// Returns the manifest of the manifest files with the sorted indices `wanted`.
    async fn manifest(&self, wanted: Vec<usize>, progress: &Progress) -> Result<Arc<Manifest>> {
        let env = self.env.upgrade();
        let env = env.ok_or_else(|| internal_datafusion_err!("the session has ended"))?;
        let ((key, version), all) = (&self.cache_key, self.listed.len());
        let serves = |cached: &Arc<CachedFiles>| {
            cached.version == *version && (cached.read.len() == all || cached.read == wanted)
        };
        let cached = match env.cache_get(key).filter(serves) {
            Some(cached) => cached,
            None => {
                // A scan that needs most of the table reads all of it, for the sake of later ones.
                let is_most = 2 * wanted.len() > all;
                let indices = if is_most {
                    (0..all).collect()
                } else {
                    wanted.clone()
                };
                let read = Arc::new(self.fetch(indices, &env, progress).await?);
                env.cache_put(key.clone(), read.clone(), read.manifest.memory());
                read
            }
        };
        if cached.read == wanted {
            return Ok(cached.manifest.clone());
        }
        let is_wanted = |&file: &usize| wanted.binary_search(&cached.origins[file]).is_ok();
        let files = (0..cached.origins.len()).filter(is_wanted);
        Ok(Arc::new(Manifest::clone(&cached.manifest).take(files)?))
    }

    /// Reads the manifest files with the sorted `indices`, and joins them into one manifest.
    async fn fetch(
        &self,
        indices: Vec<usize>,
        env: &Arc<TableEnv>,
        progress: &Progress,
    ) -> Result<CachedFiles> {
        let read = |index: usize| {
            let (env, paths, listed) =
                (env.clone(), self.paths.clone(), self.listed[index].clone());
            let (metadata, schema) = (self.metadata.clone(), self.schema.clone());
            await_task(SpawnedTask::spawn(async move {
                let address = paths.address(&listed.path)?;
                let bytes = paths::fetch(&env, &address).await?;
                let file = ManifestFile::read(&bytes, &listed, &metadata, &schema, &paths);
                Result::<_>::Ok((index, file.map_err(paths::name_file(&address))?))
            }))
        };
        let reads = futures::stream::iter(indices.clone()).map(read);
        let mut reads = reads.buffered(MANIFEST_FILES_AT_ONCE).boxed();
        let (mut manifest_files, mut origins) = (Vec::new(), Vec::new());
        while let Some(read) = reads.try_next().await? {
            let (index, manifest_file) = read?;
            if let Some(ManifestFile::Data(data)) = &manifest_file {
                origins.extend(std::iter::repeat_n(index, data.files.len()));
            }
            manifest_files.extend(manifest_file);
            let (done, total) = (manifest_files.len(), indices.len());
            progress.set_opening(format!("{done} of {total} Iceberg manifests read"));
        }

        let unread = (0..self.listed.len()).filter(|index| indices.binary_search(index).is_err());
        let unread: Vec<_> = unread.map(|index| &self.listed[index]).collect();
        let snapshot = self.metadata.snapshot()?;
        let shortfall = snapshot.map(|of| assemble::shortfall(&manifest_files, &unread, of));
        let remarks = shortfall.transpose()?.flatten().into_iter();
        let manifest = Manifest {
            remarks: remarks.chain(self.doubt.clone()).collect(),
            version: self.version()?,
            ..assemble::manifest(manifest_files, &self.schema, &self.metadata)?
        };
        // Tidying reorders the files, which keep their addresses in memory.
        let origins: HashMap<_, _> = manifest
            .files
            .iter()
            .map(Arc::as_ptr)
            .zip(origins)
            .collect();
        let manifest = manifest.tidy()?;
        Ok(CachedFiles {
            version: self.cache_key.1.clone(),
            read: indices,
            origins: manifest
                .files
                .iter()
                .map(|file| origins[&Arc::as_ptr(file)])
                .collect(),
            manifest: Arc::new(manifest),
        })
    }
}

#[async_trait]
impl FileLists for SnapshotFiles {
    async fn read(&self, lists: &[Arc<DataFile>], progress: &Progress) -> Result<Arc<Manifest>> {
        let index = |list: &Arc<DataFile>| list.reading_as::<usize>().map(|index| *index);
        let wanted = lists.iter().map(index).collect::<Option<_>>();
        let wanted =
            wanted.ok_or_else(|| internal_datafusion_err!("a file is not of the outline"))?;
        let read = self.manifest(wanted, progress).await;
        read.map_err(|error| error.context(format!("Cannot open '{}'", self.table)))
    }
}
