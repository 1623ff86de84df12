//! Iceberg tables of format versions 1 to 3.
//!
//! ```text
//! v7.metadata.json          schemas, partition specs, and the current snapshot
//! └─ manifest list (Avro)   a row for each manifest file of that snapshot
//!    ├─ manifest file (Avro)   a row for each data file: partition, row count, bounds
//!    ├─ manifest file (Avro)   ...
//!    └─ manifest file (Avro)   a row for each file of deletes
//! ```
//!
//! Iceberg's own manifests are always called *manifest files* here. A plain *manifest* is this
//! project's [`Manifest`], the one list that they all make together.
//!
//! `locate` finds the metadata file, `metadata` parses it, and `history` picks an earlier snapshot.
//! `manifest_list` gives an outline of the table, so that `snapshot` need read only the manifest
//! files that a query's filters leave. `manifest_file` decodes those, through `container` and
//! `avro`. `assemble` joins them, with `deletes` deciding which deletes apply to which data.
//!
//! The invariant is that the manifest has all the live data files of one snapshot that may hold a
//! wanted row, each with all the deletes that apply to such rows. So a manifest file that is needed,
//! and is missing, cut short or not understood, fails the query and is never skipped.

mod assemble;
mod avro;
#[cfg(feature = "catalogs")]
mod cataloged;
mod container;
mod deletes;
mod history;
mod locate;
mod manifest_file;
mod manifest_list;
mod metadata;
mod paths;
mod schema;
mod snapshot;
mod transforms;
mod values;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, exec_err};

#[cfg(feature = "catalogs")]
pub(super) use self::cataloged::{columns, source};
use self::manifest_list::ManifestListEntry;
use self::metadata::Metadata;
use self::paths::PathMapper;
use self::snapshot::SnapshotFiles;
use super::address::Address;
use super::env::TableEnv;
use crate::as_of::AsOf;
use crate::provider::{ManifestSource, ManifestTable};
use skyline_scan::{Manifest, Progress, Remark};

/// Opens an Iceberg table by its folder, or one version of it by that version's metadata file.
pub(super) async fn open(
    address: Address,
    env: &Arc<TableEnv>,
    session: &dyn Session,
) -> Result<ManifestTable> {
    let (env, as_of) = (env.clone(), None);
    let source = Arc::new(IcebergSource {
        env,
        address,
        cataloged: None,
        as_of,
    });
    let manifest = source.read(session).await?;
    // The table declares no partition columns. Files that were written under an earlier partition
    // spec may remain, so no column is sure to have one value in each file.
    Ok(ManifestTable::opened(manifest, Vec::new(), source, session))
}

/// An Iceberg table, as the source of its manifests.
#[derive(Clone, Debug)]
struct IcebergSource {
    env: Arc<TableEnv>,
    /// The table's folder, or one of its metadata files.
    address: Address,
    /// The content of the metadata file `address`, if a catalog has named that file.
    cataloged: Option<bytes::Bytes>,
    /// The snapshot to read, or `None` for the current one.
    as_of: Option<AsOf>,
}

/// An outline that a session has cached.
struct CachedMetadata {
    version: MetadataVersion,
    manifest: Arc<Manifest>,
}

/// The hash of the metadata file that something was read from, and the warning about that file.
type MetadataVersion = (blake3::Hash, Option<String>);

impl IcebergSource {
    /// Returns the outline of the wanted snapshot. The metadata file is fetched each time, but
    /// the manifest list is read only if it differs from the one that the session has cached.
    async fn read(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let progress = Progress::of(session.config());
        let (file, doubt) = match self.cataloged {
            Some(_) => (self.address.clone(), None),
            None => locate::metadata(&self.env, &self.address, &progress).await?,
        };
        // A snapshot's id means the same rows whichever metadata file has it.
        let doubt = doubt.filter(|_| !matches!(self.as_of, Some(AsOf::Number(_))));
        let (bytes, table) = match &self.cataloged {
            // The file has another name after each commit, and its store's URL may have a scope.
            Some(bytes) => (
                bytes.clone(),
                format!("in {} {:?}", file.store, file.path.parent()),
            ),
            None => (
                paths::fetch(&self.env, &file).await?,
                self.address.to_string(),
            ),
        };
        let key = format!("Iceberg {table} {:?}", self.as_of);
        let version = (blake3::hash(&bytes), doubt.clone());
        let cached = self.env.cache_get::<CachedMetadata>(&key);
        if let Some(cached) = cached.filter(|cached| cached.version == version) {
            return Ok(cached.manifest.clone());
        }

        let mut metadata = Metadata::parse(&bytes).map_err(paths::name_file(&file))?;
        if let Some(as_of) = &self.as_of {
            metadata.rewind(as_of)?;
        }
        let (paths, listed) = self.manifest_list(&metadata, &file).await?;
        let files = SnapshotFiles {
            env: Arc::downgrade(&self.env),
            table: self.address.to_string(),
            cache_key: (format!("{key} files"), version.clone()),
            schema: Arc::new(schema::current(&metadata)?),
            metadata: Arc::new(metadata),
            paths: Arc::new(paths),
            listed,
            doubt: doubt.map(|text| Remark {
                text,
                is_doubtful: true,
                column: None,
            }),
        };
        let manifest = Arc::new(files.into_outline()?);
        let cached = CachedMetadata {
            version,
            manifest: manifest.clone(),
        };
        // The outline keeps the parsed metadata, which is about as large as its text.
        let memory = manifest.memory() + bytes.len();
        self.env.cache_put(key, Arc::new(cached), memory);
        Ok(manifest)
    }

    /// Reads the manifest list of the current snapshot of `metadata`, which came from `file`.
    async fn manifest_list(
        &self,
        metadata: &Metadata,
        file: &Address,
    ) -> Result<(PathMapper, Vec<ManifestListEntry>)> {
        let snapshot = metadata.snapshot()?;
        let mut paths = match self.cataloged {
            Some(_) => PathMapper::unmoved(metadata, file),
            None => PathMapper::new(metadata, snapshot, file, &self.env).await,
        };
        let listed = match snapshot.map(|s| (&s.manifest_list, &s.manifests)) {
            None => Vec::new(),
            Some((Some(list), _)) => {
                let (address, bytes) = paths.fetch_manifest_list(&self.env, list).await?;
                ManifestListEntry::all_in(&bytes).map_err(paths::name_file(&address))?
            }
            Some((None, Some(bare))) => bare.iter().cloned().map(ManifestListEntry::bare).collect(),
            Some((None, None)) => return exec_err!("its current snapshot has no manifest-list"),
        };
        Ok((paths, listed))
    }
}

#[async_trait]
impl ManifestSource for IcebergSource {
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let named =
            |error: DataFusionError| error.context(format!("Cannot open '{}'", self.address));
        Ok((self.read(session).await.map_err(named)?, Vec::new()))
    }

    fn at(&self, as_of: AsOf) -> Option<Arc<dyn ManifestSource>> {
        let as_of = Some(as_of);
        Some(Arc::new(Self {
            as_of,
            ..self.clone()
        }))
    }
}
