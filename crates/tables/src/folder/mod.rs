//! Plain files as a table: one file, a folder of files, or the files that a pattern matches.
//!
//! Only its footer gives a Parquet file's row count and columns. So the first query reads each
//! footer once, into a [`Survey`]. Later queries list the folder, and read the footers of new and
//! changed files only.
//!
//! ```text
//! listing    lists everything under the folder
//! select     picks the table's files
//! survey     compares them with the cached survey, from memory or else from `disk_cache`
//! footers    reads the footers of the new and changed files, and saves the survey
//! assemble   merges the schemas and adds the partition columns, which gives the manifest
//! ```
//!
//! The invariant is that the listing alone decides which files the table has. A cached survey only
//! saves reading footers, so the manifest is the same with a warm, a stale or no cache.
//!
//! A folder without Parquet files is handed to the module `text`.

mod assemble;
#[cfg(feature = "catalogs")]
mod conform;
#[cfg(feature = "catalogs")]
mod declared;
mod disk_cache;
mod footers;
mod losses;
mod partitions;
mod select;
mod shadowed;
mod survey;
mod text;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::physical_plan::{FileGroup, FileOutputMode, FileSinkConfig};
use datafusion::execution::SessionState;
use datafusion::physical_plan::ExecutionPlan;
use object_store::{ObjectMeta, ObjectStoreExt};
use parking_lot::Mutex;

#[cfg(feature = "catalogs")]
pub(super) use self::declared::{DeclaredPartition, DeclaredTable};
use self::disk_cache::SurveyFile;
use self::footers::Reading;
pub use self::footers::check_footers;
pub(super) use self::select::Selection;
use self::survey::Survey;
use super::address::Address;
use super::env::TableEnv;
use super::listing;
use crate::file_kind::FileKind;
use crate::provider::{Insert, ManifestSource, ManifestTable};
use crate::stores::with_cache_identity;
use skyline_scan::{Manifest, Progress};

/// A file, a folder or a pattern, as the source of the manifests of its Parquet files.
#[derive(Debug)]
pub(super) struct Folder {
    env: Arc<TableEnv>,
    /// The folder, or the file itself if the selection is [`Selection::File`].
    address: Address,
    selection: Selection,
    reading: Reading,
    /// The survey that was loaded from disk for its cuts. It is held from the listing until the
    /// manifest is made, so that it is loaded only once.
    loaded: Mutex<Option<Arc<CachedFolder>>>,
}

/// What a session caches about a folder between queries.
#[derive(Debug, Default)]
struct CachedFolder {
    survey: Arc<Survey>,
    /// The manifest that was assembled from the survey, with the names of its partition columns. It
    /// is `None` until one has been assembled, as for a survey that comes from disk.
    manifest: Option<(Arc<Manifest>, Vec<String>)>,
}

impl Folder {
    pub fn new(
        env: &Arc<TableEnv>,
        address: Address,
        selection: Selection,
        state: &SessionState,
    ) -> Self {
        Self {
            env: env.clone(),
            address,
            selection,
            reading: Reading::from(&state.default_table_options().parquet.global),
            loaded: Mutex::default(),
        }
    }

    /// Returns the key of the folder in the caches. The key names everything that a survey depends
    /// on, apart from the files.
    fn key(&self) -> String {
        format!(
            "{} {} {:?}",
            self.address,
            self.selection.key(),
            self.reading
        )
    }

    /// Returns the folder's file in the disk cache, if the session has such a cache. A single file
    /// gets none, since every query reads its footer anyway.
    fn disk(&self) -> Option<SurveyFile> {
        let folder = self
            .env
            .cache_dir
            .as_ref()
            .filter(|_| !self.selection.is_file());
        folder.map(|folder| SurveyFile::new(folder, &self.key()))
    }

    /// Returns what is cached about the folder in memory, or else on disk, or else an empty survey.
    async fn cached(&self) -> Arc<CachedFolder> {
        if let Some(cached) = self
            .loaded
            .lock()
            .clone()
            .or_else(|| self.env.cache_get(&self.key()))
        {
            return cached;
        }
        let survey = match self.disk() {
            Some(disk) => disk.load(self.address.store.clone()).await,
            None => None,
        };
        let cached = Arc::new(CachedFolder {
            survey: Arc::new(survey.unwrap_or_default()),
            manifest: None,
        });
        self.loaded.lock().insert(cached).clone()
    }

    /// Lists everything under the folder, before any selection. A single file is its own listing.
    pub async fn list(&self, session: &dyn Session) -> Result<Vec<ObjectMeta>> {
        let store = self.env.store(&self.address)?;
        if self.selection.is_file() {
            return Ok(vec![store.head(&self.address.path).await?]);
        }
        let (cached, progress) = (self.cached().await, Progress::of(session.config()));
        listing::list(&store, &self.address, &cached.survey.cuts, &progress).await
    }

    /// Opens the `listed` files as a Parquet table or, if none of them is Parquet, as a text table.
    pub async fn open(
        self,
        listed: Vec<ObjectMeta>,
        state: &SessionState,
    ) -> Result<Arc<dyn TableProvider>> {
        if listed.is_empty() {
            return plan_err!("there is no such file, and no folder with files in it");
        }
        let other = Self::new(
            &self.env,
            self.address.clone(),
            self.selection.clone(),
            state,
        );
        match self.open_parquet(&listed, state).await? {
            Some(table) => Ok(Arc::new(table)),
            None => other.open_text(&listed, state).await,
        }
    }

    /// Opens the `listed` files as a table of CSV, JSON or Arrow.
    pub async fn open_text(
        self,
        listed: &[ObjectMeta],
        state: &SessionState,
    ) -> Result<Arc<dyn TableProvider>> {
        text::open(self, listed, state).await
    }

    /// Opens the `listed` files as a Parquet table, or returns `None` if none of them is Parquet.
    pub async fn open_parquet(
        self,
        listed: &[ObjectMeta],
        state: &SessionState,
    ) -> Result<Option<ManifestTable>> {
        let (manifest, partitions) = self.manifest(listed, state).await?;
        if manifest.schema.fields().is_empty() {
            return Ok(None);
        }
        Ok(Some(ManifestTable::opened(
            manifest,
            partitions,
            Arc::new(self),
            state,
        )))
    }

    /// Opens one `file` as a table if it is Parquet that DataFusion's own table would misread.
    pub async fn open_if_misread(
        self,
        file: ObjectMeta,
        state: &SessionState,
    ) -> Option<ManifestTable> {
        let (manifest, partitions) = self.manifest(&[file], state).await.ok()?;
        (manifest.misread.affects(&manifest.schema))
            .then(|| ManifestTable::opened(manifest, partitions, Arc::new(self), state))
    }

    /// Returns the manifest of the Parquet files in `listed`, with the names of the partition
    /// columns.
    async fn manifest(
        &self,
        listed: &[ObjectMeta],
        session: &dyn Session,
    ) -> Result<(Arc<Manifest>, Vec<String>)> {
        let selected = self.selection.files(&self.address, listed)?;
        let (mut manifest, partitions) = self.surveyed(&selected.parquet, listed, session).await?;
        for warning in selected.workbook_warnings(&self.address, FileKind::Parquet) {
            Arc::make_mut(&mut manifest).remarks.push(warning);
        }
        Ok((manifest, partitions))
    }

    /// Does the work of `manifest` for the Parquet `files` among `listed`. Reads the footers that
    /// the cached survey lacks, and updates the caches.
    async fn surveyed(
        &self,
        files: &[&ObjectMeta],
        listed: &[ObjectMeta],
        session: &dyn Session,
    ) -> Result<(Arc<Manifest>, Vec<String>)> {
        let store = self.address.store.as_str();
        let files = files
            .iter()
            .map(|&file| with_cache_identity(file.clone(), store))
            .collect();
        let cached = self.cached().await;
        self.loaded.lock().take();

        let (survey, unknown) = cached.survey.compare_with_listing(files)?;
        let survey = match (survey, unknown.is_empty(), &cached.manifest) {
            // In the first two cases no file was added, changed or removed since the survey.
            (None, true, Some(manifest)) => return Ok(manifest.clone()),
            (None, true, None) => cached.survey.clone(),
            (survey, ..) => {
                let survey = survey.unwrap_or_else(|| cached.survey.as_ref().clone());
                let cuts = listing::cuts(listed);
                let update = footers::SurveyUpdate {
                    folder: &self.address,
                    is_named: self.selection.is_file(),
                    reading: &self.reading,
                    disk: self.disk(),
                    session,
                };
                update.extend(Survey { cuts, ..survey }, unknown).await?
            }
        };
        let (manifest, partitions) =
            assemble::manifest(&survey, &self.address, &self.selection, &self.reading)?;
        // The cache holds the survey too, which is about as large as the manifest.
        let bytes = 2 * manifest.memory();
        let manifest = (Arc::new(manifest), partitions);
        let cached = CachedFolder {
            survey,
            manifest: Some(manifest.clone()),
        };
        self.env.cache_put(self.key(), Arc::new(cached), bytes);
        Ok(manifest)
    }

    /// Returns a plan in which DataFusion writes the inserted rows to new files in the folder.
    /// Their names end in `extension`.
    async fn write(
        &self,
        insert: Insert<'_>,
        format: &dyn FileFormat,
        extension: String,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if self.selection.is_file() {
            return plan_err!(
                "rows can be inserted into a folder, but '{}' is one file",
                self.address
            );
        }
        let Insert {
            session,
            table,
            rows,
            operation,
        } = insert;
        let schema = table.schema();
        let fields = schema.fields().iter();
        let partitions = fields.filter(|field| table.partitions.contains(field.name()));
        let url = ListingTableUrl::try_new(self.address.url(true), None)?;
        let config = FileSinkConfig {
            original_url: String::new(),
            object_store_url: url.object_store(),
            table_paths: vec![url],
            file_group: FileGroup::default(),
            table_partition_cols: partitions
                .map(|f| (f.name().clone(), f.data_type().clone()))
                .collect(),
            output_schema: schema.clone(),
            insert_op: operation,
            keep_partition_by_columns: session.config_options().execution.keep_partition_by_columns,
            file_extension: extension,
            file_output_mode: FileOutputMode::Directory,
        };
        format
            .create_writer_physical_plan(rows, session, config, None)
            .await
    }
}

#[async_trait]
impl ManifestSource for Folder {
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let manifest = async { self.manifest(&self.list(session).await?, session).await };
        let named = |error: datafusion::common::DataFusionError| {
            error.context(format!("Cannot open '{}'", self.address))
        };
        manifest.await.map_err(named)
    }

    async fn insert(&self, insert: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let options = insert.session.default_table_options().parquet;
        let format = ParquetFormat::new().with_options(options);
        self.write(insert, &format, format.get_ext()).await
    }
}
