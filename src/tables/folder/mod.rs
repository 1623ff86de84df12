//! Plain files as a table: one, a folder of them, or those that a pattern picks.
//!
//! Nothing but its footer gives a file's rows. So the first query reads each footer once, into a
//! [`Survey`]. Later ones list the folder, and read the footers of new and changed files only.

mod assemble;
mod disk;
mod footers;
mod partitions;
mod select;
mod survey;
mod text;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::SessionState;
use object_store::{ObjectMeta, ObjectStoreExt};
use parking_lot::Mutex;

use self::disk::Disk;
use self::footers::Reading;
#[cfg(feature = "cli")]
pub(crate) use self::footers::check_footers;
pub(super) use self::select::Selection;
use self::survey::Survey;
use super::address::Address;
use super::lakes::Lakes;
use super::listing;
use crate::source::{Log, Manifest, ManifestTable, Progress};
use crate::stores::distinguished;

#[derive(Debug)]
pub(super) struct Folder {
    lakes: Arc<Lakes>,
    address: Address,
    selection: Selection,
    reading: Reading,
    /// The survey that the listing was cut by, until the manifest is made.
    loaded: Mutex<Option<Arc<Known>>>,
    partitions: Mutex<Vec<String>>,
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
            partitions: Mutex::default(),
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
        self.partitions.lock().clone_from(&partitions);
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

    /// DataFusion's table in the same place, which can be written. The partition columns come last.
    fn listing_table(
        &self,
        format: Arc<dyn FileFormat>,
        schema: &Schema,
        partitions: usize,
    ) -> Result<Arc<dyn TableProvider>> {
        let (stored, partitions) = schema.fields().split_at(schema.fields().len() - partitions);
        let partitions = partitions
            .iter()
            .map(|f| (f.name().clone(), f.data_type().clone()));
        let options = ListingOptions::new(format).with_table_partition_cols(partitions.collect());
        let url = self.address.url(!self.selection.is_file());
        let config = ListingTableConfig::new(ListingTableUrl::try_new(url, None)?)
            .with_listing_options(options)
            .with_schema(Arc::new(Schema::new(stored)));
        Ok(Arc::new(ListingTable::try_new(config)?))
    }
}

#[async_trait]
impl Log for Folder {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let manifest = async { self.manifest(&self.list(session).await?, session).await };
        let named = |error: datafusion::common::DataFusionError| {
            error.context(format!("Cannot open '{}'", self.address))
        };
        Ok(manifest.await.map_err(named)?.0)
    }

    fn writable(&self, session: &dyn Session, schema: &Schema) -> Result<Arc<dyn TableProvider>> {
        let format = ParquetFormat::new().with_options(session.default_table_options().parquet);
        self.listing_table(Arc::new(format), schema, self.partitions.lock().len())
    }
}
