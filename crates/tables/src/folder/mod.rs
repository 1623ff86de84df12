//! Plain files as a table: one, a folder of them, or those that a pattern picks.
//!
//! Nothing but its footer gives a file's rows. So the first query reads each footer once, into a
//! [`Survey`]. Later ones list the folder, and read the footers of new and changed files only.

mod assemble;
mod disk;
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

use self::disk::Disk;
use self::footers::Reading;
pub use self::footers::check_footers;
pub(super) use self::select::Selection;
use self::survey::Survey;
use super::address::Address;
use super::lakes::Lakes;
use super::listing;
use crate::provider::{Insert, ManifestSource, ManifestTable};
use crate::stores::distinguished;
use skyline_scan::{Manifest, Progress};

#[derive(Debug)]
pub(super) struct Folder {
    lakes: Arc<Lakes>,
    address: Address,
    selection: Selection,
    reading: Reading,
    /// The survey that the listing was cut by, until the manifest is made.
    loaded: Mutex<Option<Arc<Known>>>,
}

#[derive(Debug, Default)]
struct Known {
    survey: Arc<Survey>,
    /// `None` for a survey from disk.
    manifest: Option<(Arc<Manifest>, Vec<String>)>,
}

impl Folder {
    pub fn new(
        lakes: &Arc<Lakes>,
        address: Address,
        selection: Selection,
        state: &SessionState,
    ) -> Self {
        Self {
            lakes: lakes.clone(),
            address,
            selection,
            reading: Reading::from(&state.default_table_options().parquet.global),
            loaded: Mutex::default(),
        }
    }

    /// Names all that a survey depends on, apart from the files.
    fn key(&self) -> String {
        format!(
            "{} {} {:?}",
            self.address,
            self.selection.key(),
            self.reading
        )
    }

    /// A single file's footer is read by every query anyway.
    fn disk(&self) -> Option<Disk> {
        let folder = self
            .lakes
            .cache_dir
            .as_ref()
            .filter(|_| !self.selection.is_file());
        folder.map(|folder| Disk::new(folder, &self.key()))
    }

    async fn known(&self) -> Arc<Known> {
        if let Some(known) = self
            .loaded
            .lock()
            .clone()
            .or_else(|| self.lakes.recall(&self.key()))
        {
            return known;
        }
        let survey = match self.disk() {
            Some(disk) => disk.load(self.address.store.clone()).await,
            None => None,
        };
        let known = Arc::new(Known {
            survey: Arc::new(survey.unwrap_or_default()),
            manifest: None,
        });
        self.loaded.lock().insert(known).clone()
    }

    pub async fn list(&self, session: &dyn Session) -> Result<Vec<ObjectMeta>> {
        let store = self.lakes.store(&self.address)?;
        if self.selection.is_file() {
            return Ok(vec![store.head(&self.address.path).await?]);
        }
        let (known, progress) = (self.known().await, Progress::of(session.config()));
        listing::list(&store, &self.address, &known.survey.cuts, &progress).await
    }

    pub async fn open(
        self,
        listed: Vec<ObjectMeta>,
        state: &SessionState,
    ) -> Result<Arc<dyn TableProvider>> {
        if listed.is_empty() {
            return plan_err!("there is no such file, and no folder with files in it");
        }
        let other = Self::new(
            &self.lakes,
            self.address.clone(),
            self.selection.clone(),
            state,
        );
        match self.open_parquet(&listed, state).await? {
            Some(table) => Ok(Arc::new(table)),
            None => other.open_text(&listed, state).await,
        }
    }

    pub async fn open_text(
        self,
        listed: &[ObjectMeta],
        state: &SessionState,
    ) -> Result<Arc<dyn TableProvider>> {
        text::open(self, listed, state).await
    }

    /// `None` if none of the files is Parquet.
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

    /// With the names of the partition columns.
    async fn manifest(
        &self,
        listed: &[ObjectMeta],
        session: &dyn Session,
    ) -> Result<(Arc<Manifest>, Vec<String>)> {
        let files = self
            .selection
            .files(&self.address, listed)?
            .parquet
            .into_iter();
        let store = self.address.store.as_str();
        let files = files
            .map(|file| distinguished(file.clone(), store))
            .collect();
        let known = self.known().await;
        self.loaded.lock().take();

        let (survey, unknown) = known.survey.still_true_of(files)?;
        let survey = match (survey, unknown.is_empty(), &known.manifest) {
            (None, true, Some(manifest)) => return Ok(manifest.clone()),
            (None, true, None) => known.survey.clone(),
            (survey, ..) => {
                let survey = survey.unwrap_or_else(|| known.survey.as_ref().clone());
                let cuts = listing::cuts(listed);
                let job = footers::Job {
                    folder: &self.address,
                    is_named: self.selection.is_file(),
                    reading: &self.reading,
                    disk: self.disk(),
                    session,
                };
                job.extend(Survey { cuts, ..survey }, unknown).await?
            }
        };
        let (manifest, partitions) =
            assemble::manifest(&survey, &self.address, &self.selection, &self.reading)?;
        let bytes = 2 * manifest.memory();
        let manifest = (Arc::new(manifest), partitions);
        let known = Known {
            survey,
            manifest: Some(manifest.clone()),
        };
        self.lakes.keep(self.key(), Arc::new(known), bytes);
        Ok(manifest)
    }

    /// Has DataFusion write new files, whose names end in `extension`.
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
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let manifest = async { self.manifest(&self.list(session).await?, session).await };
        let named = |error: datafusion::common::DataFusionError| {
            error.context(format!("Cannot open '{}'", self.address))
        };
        Ok(manifest.await.map_err(named)?.0)
    }

    async fn insert(&self, insert: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let options = insert.session.default_table_options().parquet;
        let format = ParquetFormat::new().with_options(options);
        self.write(insert, &format, format.get_ext()).await
    }
}
