//! Reads the footers that a survey lacks, many at once, and adds what they say to the survey.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::config::ParquetOptions;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::file::metadata::ParquetMetaData;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStoreExt};

use super::disk_cache::SurveyFile;
use super::survey::{SchemaGroup, Survey};
use crate::address::Address;
use crate::file_kind::FileKind;
use skyline_scan::{
    DataFile, FileSchema, FooterReader, Int96, Location, Progress, REMOTE_CONCURRENCY, await_task,
};

/// The number of leading columns whose bounds a survey keeps. The bounds of the other columns are
/// still used once a file is opened, since they come with its footer.
const MAX_BOUNDED_COLUMNS: usize = 128;
/// The interval at which a growing survey is saved, so that a stopped query need not start over.
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// The session's settings that decide the Arrow schema of a Parquet file.
///
/// The `Debug` text of this type is part of a folder's cache key, so renaming the type or a field
/// discards every survey on disk.
#[derive(Debug)]
pub(super) struct Reading {
    /// The unit and time zone in which INT96 timestamps are read.
    pub int96: Int96,
    /// Whether strings and bytes are read as Arrow's view types.
    pub views: bool,
    /// Whether binary columns are read as strings.
    pub binary_as_string: bool,
    /// Whether the metadata of top-level fields is dropped.
    skips_metadata: bool,
}

impl From<&ParquetOptions> for Reading {
    fn from(options: &ParquetOptions) -> Self {
        Self {
            int96: Int96::from(options).or_microseconds(),
            views: options.schema_force_view_types,
            binary_as_string: options.binary_as_string,
            skips_metadata: options.skip_metadata,
        }
    }
}

/// A file with its footer, or with `None` if the file turned out not to be Parquet.
type FileFooter = (Location, Option<Arc<ParquetMetaData>>);

/// The work of bringing the survey of one folder up to date.
pub(super) struct SurveyUpdate<'a> {
    pub folder: &'a Address,
    /// Whether the user named a single file, which must then be Parquet whatever it is called.
    pub is_named: bool,
    pub reading: &'a Reading,
    /// The file to save the survey to, if it is cached on disk.
    pub disk: Option<SurveyFile>,
    pub session: &'a dyn Session,
}

impl SurveyUpdate<'_> {
    /// Reads the footers of `files` and returns `survey` with those files added. Saves the survey
    /// to the disk cache now and then, and at the end.
    pub async fn extend(&self, mut survey: Survey, files: Vec<ObjectMeta>) -> Result<Arc<Survey>> {
        let (runtime, total) = (self.session.runtime_env(), files.len());
        let hint = self
            .session
            .config_options()
            .execution
            .parquet
            .metadata_size_hint;
        let footers = Arc::new(FooterReader::new(runtime, hint));
        let start = |meta: ObjectMeta| {
            let is_sure = self.is_named || FileKind::of(meta.location.as_ref()).is_some();
            let store = self.folder.store.clone();
            let read = read(
                footers.clone(),
                runtime.clone(),
                Location { store, meta },
                is_sure,
            );
            async { await_task(SpawnedTask::spawn(read)).await? }
        };
        // The first footer is read alone. It shows how long the others are likely to be, so that
        // each of them takes one request.
        let mut files = files.into_iter();
        let first = futures::stream::iter(files.next()).then(&start);
        let rest = futures::stream::iter(files)
            .map(&start)
            .buffer_unordered(REMOTE_CONCURRENCY);
        let mut reads = first.chain(rest).try_chunks(REMOTE_CONCURRENCY).boxed();

        let progress = Progress::of(self.session.config());
        let (mut more, mut done, mut saved) = (Vec::new(), 0, Instant::now());
        while let Some(reads) = reads.try_next().await.map_err(|error| error.1)? {
            done += reads.len();
            progress.set_opening(format!("{done} of {total} footers read"));
            more.extend(groups(&reads, self.reading)?);
            if saved.elapsed() > SAVE_EVERY && self.disk.is_some() {
                survey = survey.merge(std::mem::take(&mut more))?;
                self.save(Arc::new(survey.clone())).await;
                saved = Instant::now();
            }
        }
        let survey = Arc::new(survey.merge(more)?);
        self.save(survey.clone()).await;
        Ok(survey)
    }

    async fn save(&self, survey: Arc<Survey>) {
        if let Some(disk) = &self.disk {
            disk.save(survey).await;
        }
    }
}

/// Reads the footer of `file`.
///
/// If that fails, the file is reported as not Parquet only if `is_sure` is false and neither end of
/// it has Parquet's magic bytes. Otherwise it is a damaged Parquet file, and the error stands.
async fn read(
    footers: Arc<FooterReader>,
    runtime: Arc<RuntimeEnv>,
    file: Location,
    is_sure: bool,
) -> Result<FileFooter> {
    let error = match footers.of(&file).await {
        Ok(footer) => return Ok((file, Some(footer))),
        Err(error) if is_sure => return Err(error),
        Err(error) => error,
    };
    let (store, size) = (runtime.object_store(file.store.as_ref())?, file.meta.size);
    for end in [0..size.min(4), size.saturating_sub(4)..size] {
        if store
            .get_range(&file.meta.location, end)
            .await?
            .starts_with(b"PAR")
        {
            return Err(error);
        }
    }
    Ok((file, None))
}

/// Makes a group of each run of consecutive files that have one schema.
fn groups(reads: &[FileFooter], reading: &Reading) -> Result<Vec<SchemaGroup>> {
    let is_alike = |a: &FileFooter, b: &FileFooter| match (&a.1, &b.1) {
        (Some(a), Some(b)) => skyline_scan::have_one_schema(a, b),
        (a, b) => a.is_none() && b.is_none(),
    };
    reads
        .chunk_by(is_alike)
        .map(|reads| group(reads, reading))
        .collect()
}

/// Makes the group of `reads`, which must not be empty and must have one schema.
fn group(reads: &[FileFooter], reading: &Reading) -> Result<SchemaGroup> {
    let footers: Vec<_> = reads.iter().filter_map(|read| read.1.as_deref()).collect();
    let name_file = |error: datafusion::common::DataFusionError| {
        error.context(format!("Cannot read {}", reads[0].0.meta.location))
    };
    let types = footers
        .first()
        .map(|footer| FileSchema::of(footer, &reading.int96, true));
    let types = types.transpose().map_err(name_file)?;
    let schema = (types.as_ref()).map_or(Schema::empty(), |types| types.table_schema(footers[0]));
    let plain = |field: &FieldRef| match reading.skips_metadata {
        true => Arc::new(field.as_ref().clone().with_metadata(Default::default())),
        false => field.clone(),
    };
    let schema = Arc::new(Schema::new(
        schema.fields().iter().map(plain).collect::<Vec<_>>(),
    ));

    let column = |(root, field): (usize, &FieldRef)| {
        let is_kept = root < MAX_BOUNDED_COLUMNS && !field.data_type().is_nested();
        let types = types.as_ref().filter(|_| is_kept);
        types
            .map(|types| types.bounds(&footers, root, field))
            .transpose()
    };
    let data_file = |(location, footer): &FileFooter| {
        let rows = |footer: &Arc<ParquetMetaData>| {
            footer
                .row_groups()
                .iter()
                .map(|g| g.num_rows() as u64)
                .sum()
        };
        Arc::new(DataFile::new(location.clone(), footer.as_ref().map(rows)))
    };
    Ok(SchemaGroup {
        bounds: schema
            .fields()
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<_>>()
            .map_err(name_file)?,
        files: reads.iter().map(data_file).collect(),
        quirks: types.map(|types| types.quirks).unwrap_or_default(),
        schema,
    })
}

/// Reads the footer of each non-empty file at `location`, and fails with the name of the first that
/// cannot be read. Files named `*.parquet` are tried first.
///
/// This serves to explain an error from DataFusion's own Parquet tables that names no file.
pub async fn check_footers(
    location: &datafusion::datasource::listing::ListingTableUrl,
    session: &dyn Session,
) -> Result<()> {
    let store = session.runtime_env().object_store(location)?;
    let listed = location.list_all_files(session, store.as_ref(), "").await?;
    let mut files: Vec<_> = listed.try_collect().await?;
    files.retain(|file| file.size > 0);
    files.sort_by_key(|file| !file.location.as_ref().ends_with(".parquet"));
    let (footers, store) = (
        FooterReader::new(session.runtime_env(), None),
        Arc::new(location.object_store()),
    );
    let files: Vec<_> = files
        .into_iter()
        .map(|meta| Location {
            store: store.clone(),
            meta,
        })
        .collect();
    let reads: Vec<_> = files.iter().map(|file| footers.of(file)).collect();
    let reads = futures::stream::iter(reads).buffered(REMOTE_CONCURRENCY);
    reads.try_for_each(async |_| Ok(())).await
}
