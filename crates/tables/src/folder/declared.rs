//! Parquet files as a table whose columns and partitions a catalog declares, as Glue does.
//!
//! The catalog decides what the table has, and the names of folders say nothing:
//!
//! ```text
//! declared partition            listed file                         is
//! day = 1 at s3://b/t/day=1     s3://b/t/day=1/a.parquet            rows with day = 1
//! day = 2 at s3://b/elsewhere   s3://b/elsewhere/b.parquet          rows with day = 2
//!                               s3://b/t/day=3/c.parquet            no part of the table
//! ```
//!
//! As in any folder, a survey gives the files' row counts and bounds. `conform` matches the files'
//! columns with the declared ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray, UInt32Array};
use datafusion::arrow::compute::{cast_with_options, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStoreExt};

use super::conform;
use super::disk_cache::SurveyFile;
use super::footers::{Reading, SurveyUpdate};
use super::partitions::NULL;
use super::survey::{SchemaGroup, Survey};
use crate::address::Address;
use crate::detect::{check_above, tables_in};
use crate::env::TableEnv;
use crate::listing;
use crate::logged::location;
use crate::stores::{is_hidden, with_cache_identity};
use skyline_scan::{ColumnStats, FieldIdentity, Manifest, Progress};

/// The number of folders outside the table's own that are listed at once.
const LISTINGS_AT_ONCE: usize = 32;

/// A table of Parquet files, as its catalog describes it.
pub(crate) struct DeclaredTable {
    /// The table's own folder, in which most partitions lie.
    pub folder: Address,
    /// The columns that are stored in the files, with names in lower case.
    pub columns: Vec<Field>,
    pub partition_columns: Vec<Field>,
    /// A table without partition columns has one partition, which is its own folder.
    pub partitions: Vec<DeclaredPartition>,
}

/// A folder, all of whose files have the same values in the partition columns.
pub(crate) struct DeclaredPartition {
    pub folder: Address,
    /// The value of each partition column, as text.
    pub values: Vec<Option<String>>,
}

/// The files of one store by their keys, each with the indices of the partitions that it belongs to.
type StoreFiles = BTreeMap<String, (ObjectMeta, Vec<u32>)>;

impl DeclaredTable {
    /// Returns the columns that queries see.
    pub fn schema(&self) -> SchemaRef {
        let fields = [&self.columns[..], &self.partition_columns[..]].concat();
        Manifest::logged(Schema::new(fields), Vec::new(), Vec::new()).schema
    }

    /// Lists the partitions' files, and returns their manifest.
    pub async fn manifest(&self, env: &TableEnv, session: &dyn Session) -> Result<Manifest> {
        let values = self.partition_values()?;
        let (mut groups, mut partitions) = (Vec::new(), Vec::new());
        for (store, files) in self.files(env, session).await?.into_values() {
            for group in &self.survey(&store, &files, env, session).await?.groups {
                // A file in a folder that two partitions name has its rows in both.
                let mut rows = Vec::new();
                for (row, file) in group.files.iter().enumerate() {
                    let owners = &files[file.location.meta.location.as_ref()].1;
                    rows.extend(owners.iter().map(|_| row as u32));
                    partitions.extend_from_slice(owners);
                }
                groups.push(group.take(rows.into())?);
            }
        }

        let files: Vec<_> = groups
            .iter()
            .flat_map(|g: &SchemaGroup| g.files.clone())
            .collect();
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for declared in &self.columns {
            let (field, stats) = conform::column(declared, &groups)?;
            fields.push(field);
            columns.push(stats);
        }
        let partitions = UInt32Array::from(partitions);
        for (field, values) in self.partition_columns.iter().zip(values) {
            fields.push(field.clone());
            columns.push(Some(ColumnStats::partition(
                &take(&values, &partitions, None)?,
                &files,
            )?));
        }
        Manifest::logged(Schema::new(fields), files, columns).tidy()
    }

    /// Returns each partition column's value in each partition.
    fn partition_values(&self) -> Result<Vec<ArrayRef>> {
        let width = self.partition_columns.len();
        if let Some(odd) = self.partitions.iter().find(|p| p.values.len() != width) {
            return plan_err!(
                "the partition at {} does not have {width} values",
                odd.folder
            );
        }
        let column = |(nth, field): (usize, &Field)| {
            let invalid = |cause: String| {
                plan_datafusion_err!(
                    "the partition column {} cannot be read: {cause}",
                    field.name()
                )
            };
            if let Some(refusal) = FieldIdentity::of(field).refusal {
                return Err(invalid(refusal));
            }
            let is_text = *field.data_type() == DataType::Utf8;
            let is_given = |value: &&str| *value != NULL && (is_text || !value.is_empty());
            let texts = self
                .partitions
                .iter()
                .map(|p| p.values[nth].as_deref().filter(is_given));
            let texts: StringArray = texts.collect();
            cast_with_options(&texts, field.data_type(), &DEFAULT_CAST_OPTIONS)
                .map_err(|error| invalid(error.to_string()))
        };
        self.partition_columns
            .iter()
            .enumerate()
            .map(column)
            .collect()
    }

    /// Returns the table's files, by the URL of their store, with an address in that store.
    ///
    /// The table's own folder is listed once for all partitions in it, which takes a request for a
    /// thousand files and not one for each partition.
    async fn files(
        &self,
        env: &TableEnv,
        session: &dyn Session,
    ) -> Result<BTreeMap<String, (Address, StoreFiles)>> {
        let name = |store: &Address, key: &str| format!("{}{key}", store.store);
        let (mut owners, mut roots) = (HashMap::<_, Vec<u32>>::new(), BTreeMap::new());
        for (index, partition) in self.partitions.iter().enumerate() {
            let store = location(&self.folder, partition.folder.clone(), 0, "").store;
            let path = partition.folder.path.clone();
            let folder = Address { store, path };
            owners
                .entry(name(&folder, folder.path.as_ref()))
                .or_default()
                .push(index as u32);
            let is_inside =
                folder.store == self.folder.store && folder.path.prefix_matches(&self.folder.path);
            let root = if is_inside {
                self.folder.clone()
            } else {
                folder
            };
            roots.insert(name(&root, root.path.as_ref()), root);
        }

        let progress = Progress::of(session.config());
        let listings =
            futures::stream::iter(roots.into_values()).map(|root| list(root, env, &progress));
        let mut listings = listings.buffered(LISTINGS_AT_ONCE).boxed();
        let mut stores = BTreeMap::new();
        while let Some((root, listed)) = listings.try_next().await? {
            let logged = tables_in(&root, &listed);
            let entry = stores.entry(root.store.to_string());
            let (_, files) = entry.or_insert_with(|| (root.clone(), StoreFiles::new()));
            for file in listed.iter().filter(|file| file.size > 0) {
                // A file belongs to the nearest declared folder above it, unless it is hidden there.
                let key = file.location.as_ref();
                let mut ends = key.rmatch_indices('/').map(|slash| slash.0).chain([0]);
                let owner = |end: usize| Some((end, owners.get(&name(&root, &key[..end]))?));
                let Some((end, partitions)) = owner(key.len()).or_else(|| ends.find_map(owner))
                else {
                    continue;
                };
                if key[end..].split('/').any(is_hidden) {
                    continue;
                }
                let below = root.below(&file.location);
                if let Some((folder, format)) =
                    logged.iter().find(|table| below.starts_with(table.0))
                {
                    return plan_err!(
                        "its catalog calls it plain Parquet, but '{}' is a table of {}, whose files \
                         also hold deleted rows",
                        root.join(folder)?,
                        format.name()
                    );
                }
                files.insert(key.to_owned(), (file.clone(), partitions.clone()));
            }
        }
        Ok(stores)
    }

    /// Returns the survey of the table's `files` in one store. Only the footers that no cached
    /// survey has are read.
    async fn survey(
        &self,
        store: &Address,
        files: &StoreFiles,
        env: &TableEnv,
        session: &dyn Session,
    ) -> Result<Arc<Survey>> {
        let reading = Reading::from(&session.default_table_options().parquet.global);
        let key = format!("{} /declared {} {reading:?}", self.folder, store.store);
        let disk = || {
            env.cache_dir
                .as_ref()
                .map(|folder| SurveyFile::new(folder, &key))
        };
        let cached = match (env.cache_get::<Survey>(&key), disk()) {
            (Some(cached), _) => cached,
            (None, Some(disk)) => {
                Arc::new(disk.load(store.store.clone()).await.unwrap_or_default())
            }
            (None, None) => Arc::default(),
        };
        let listed = files.values().map(|file| file.0.clone()).collect();
        let survey = match cached.compare_with_listing(listed)? {
            (None, unknown) if unknown.is_empty() => cached,
            (kept, unknown) => {
                let update = SurveyUpdate {
                    folder: store,
                    is_named: true,
                    reading: &reading,
                    disk: disk(),
                    session,
                };
                update
                    .extend(kept.unwrap_or_else(|| Survey::clone(&cached)), unknown)
                    .await?
            }
        };
        // A file takes about as much memory as in a manifest, with two bounds for each column.
        let bytes = files.len() * (320 + 32 * self.columns.len());
        env.cache_put(key, survey.clone(), bytes);
        Ok(survey)
    }
}

/// Lists everything under `root`. A crawler may also give one file as a location.
async fn list(
    root: Address,
    env: &TableEnv,
    progress: &Progress,
) -> Result<(Address, Vec<ObjectMeta>)> {
    let store = env.store(&root)?;
    let listing = listing::list(&store, &root, &[], progress);
    let (mut listed, ()) = futures::future::try_join(listing, check_above(&store, &root)).await?;
    if listed.is_empty() && !root.path.is_root() {
        match store.head(&root.path).await {
            Ok(file) => listed.push(with_cache_identity(file, root.store.as_str())),
            Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok((root, listed))
}
