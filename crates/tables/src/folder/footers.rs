//! Reads the footers that a survey lacks.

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

use super::disk::Disk;
use super::survey::{Family, Survey};
use crate::address::Address;
use crate::format::Kind;
use skyline_scan::{
    DataFile, Footers, Int96, Location, Progress, REMOTE_CONCURRENCY, file_bounds, file_schema,
    joined, with_durations,
};

/// Bounds are kept of this many columns. Those of the others still come with a file's footer.
const MOST_BOUNDED_COLUMNS: usize = 128;
/// What has been read is saved this often, so that a query that is stopped need not start over.
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// The session's settings that decide a file's schema.
#[derive(Debug)]
pub(super) struct Reading {
    pub int96: Int96,
    pub views: bool,
    pub binary_as_string: bool,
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

/// A file, and its footer unless it is not Parquet.
type Read = (Location, Option<Arc<ParquetMetaData>>);

pub(super) struct Job<'a> {
    pub folder: &'a Address,
    /// Whether the user named the file, so that it must be Parquet whatever it is called.
    pub is_named: bool,
    pub reading: &'a Reading,
    pub disk: Option<Disk>,
    pub session: &'a dyn Session,
}

impl Job<'_> {
    pub async fn extend(&self, mut survey: Survey, files: Vec<ObjectMeta>) -> Result<Arc<Survey>> {
        let (runtime, total) = (self.session.runtime_env(), files.len());
        let hint = self
            .session
            .config_options()
            .execution
            .parquet
            .metadata_size_hint;
        let footers = Arc::new(Footers::new(runtime, hint));
        let start = |meta: ObjectMeta| {
            let is_sure = self.is_named || Kind::of(meta.location.as_ref()).is_some();
            let store = self.folder.store.clone();
            let read = read(
                footers.clone(),
                runtime.clone(),
                Location { store, meta },
                is_sure,
            );
            async { joined(SpawnedTask::spawn(read)).await? }
        };
        // The first shows how long the others' footers are, so that each takes one request.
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
            progress.say(format!("{done} of {total} footers read"));
            more.extend(families(&reads, self.reading)?);
            if saved.elapsed() > SAVE_EVERY && self.disk.is_some() {
                survey = survey.with(std::mem::take(&mut more))?;
                self.save(Arc::new(survey.clone())).await;
                saved = Instant::now();
            }
        }
        let survey = Arc::new(survey.with(more)?);
        self.save(survey.clone()).await;
        Ok(survey)
    }

    async fn save(&self, survey: Arc<Survey>) {
        if let Some(disk) = &self.disk {
            disk.save(survey).await;
        }
    }
}

/// A file that is not sure to be Parquet is a stray if it has the mark at neither end.
async fn read(
    footers: Arc<Footers>,
    runtime: Arc<RuntimeEnv>,
    file: Location,
    is_sure: bool,
) -> Result<Read> {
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

fn families(reads: &[Read], reading: &Reading) -> Result<Vec<Family>> {
    let is_alike = |a: &Read, b: &Read| match (&a.1, &b.1) {
        (Some(a), Some(b)) => skyline_scan::have_one_schema(a, b),
        (a, b) => a.is_none() && b.is_none(),
    };
    reads
        .chunk_by(is_alike)
        .map(|reads| family(reads, reading))
        .collect()
}

fn family(reads: &[Read], reading: &Reading) -> Result<Family> {
    let footers: Vec<_> = reads.iter().filter_map(|read| read.1.as_deref()).collect();
    let blame = |error: datafusion::common::DataFusionError| {
        error.context(format!("Cannot read {}", reads[0].0.meta.location))
    };
    let schema = footers.first().map(|footer| {
        Ok(with_durations(
            file_schema(footer, &reading.int96, true)?,
            footer,
        ))
    });
    let schema = schema
        .transpose()
        .map_err(blame)?
        .unwrap_or(Schema::empty());
    let plain = |field: &FieldRef| match reading.skips_metadata {
        true => Arc::new(field.as_ref().clone().with_metadata(Default::default())),
        false => field.clone(),
    };
    let schema = Arc::new(Schema::new(
        schema.fields().iter().map(plain).collect::<Vec<_>>(),
    ));

    let column = |(root, field): (usize, &FieldRef)| {
        let is_kept = root < MOST_BOUNDED_COLUMNS && !field.data_type().is_nested();
        is_kept
            .then(|| file_bounds(&footers, root, field))
            .transpose()
    };
    let entry = |(location, footer): &Read| {
        let rows = |footer: &Arc<ParquetMetaData>| {
            footer
                .row_groups()
                .iter()
                .map(|g| g.num_rows() as u64)
                .sum()
        };
        Arc::new(DataFile::new(location.clone(), footer.as_ref().map(rows)))
    };
    Ok(Family {
        bounds: schema
            .fields()
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<_>>()
            .map_err(blame)?,
        files: reads.iter().map(entry).collect(),
        schema,
    })
}

/// Fails with the name of the first Parquet file there whose footer cannot be read.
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
        Footers::new(session.runtime_env(), None),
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
