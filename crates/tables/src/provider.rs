//! The `TableProvider` of every table by path, and the rule for which version of a table is read.
//!
//! A [`ManifestTable`] holds a schema and a [`ManifestSource`], but no list of files. Each run of a
//! statement gets a *snapshot*: a cell that the run's first scan of the table fills with a
//! manifest, and that its other scans share. Take a table that is written to between the steps:
//!
//! ```text
//! step                                   reads the store?   manifest
//! plan   SELECT .. FROM 't/' a, 't/' b   yes                v1, which gives the schema
//! run 1  scan of a                       no                 v1, left by the planning
//!        scan of b                       no                 v1, from the snapshot of run 1
//! run 2  scan of a                       yes                v2
//!        scan of b                       no                 v2, from the snapshot of run 2
//! ```
//!
//! The invariant is that all scans of one `ManifestTable` in one run see one manifest, and that the
//! manifest from the planning is handed out at most once. The module `statements` explains why
//! views and prepared statements do not get v1 even in their first run.
//!
//! A run is known by the start time in its session state, and its snapshot lives as long as its
//! physical plan. Clones of a `DataFrame` have one start time, so their runs share a snapshot if
//! they overlap.

use std::fmt::Debug;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, SchemaExt, not_impl_err};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use skyline_scan::narrow::{self, is_exact, is_pushable};
use skyline_scan::{Manifest, ManifestExec, ParquetFiles, Progress, Snapshot, StockScan};

use crate::as_of::AsOf;
use crate::registered::SeenColumns;
use crate::statements::KeptPlans;
use crate::text_scan;

/// The origin of a table's manifests, such as a folder, a Delta log or Iceberg metadata.
#[async_trait]
pub trait ManifestSource: Debug + Send + Sync {
    /// Returns the manifest of the table as it is now, with the names of its partition columns. Its
    /// schema may differ from earlier ones, and it may be only an outline.
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)>;

    /// Returns the source of one version of the table, or `None` if the table keeps no versions.
    fn at(&self, _: AsOf) -> Option<Arc<dyn ManifestSource>> {
        None
    }

    /// Returns the manifest if this source always gives the same one, as it does on a cluster.
    fn pinned(&self) -> Option<&Manifest> {
        None
    }

    /// Returns whether only this process can read the files, as with a copy of standard input.
    fn is_private(&self) -> bool {
        false
    }

    /// Returns the plan that writes the rows, or an error if the table cannot be written.
    async fn insert(&self, _: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("Delta and Iceberg tables are read-only")
    }
}

/// The arguments of [`ManifestSource::insert`].
pub struct Insert<'a> {
    /// The session that runs the statement.
    pub session: &'a dyn Session,
    /// The table to write to.
    pub table: &'a ManifestTable,
    /// The plan that produces the rows, which have the table's schema.
    pub rows: Arc<dyn ExecutionPlan>,
    /// Whether the rows are appended, or take the place of existing ones.
    pub operation: InsertOp,
}

/// A table whose files are listed by a manifest, which is read anew for each run of a statement.
#[derive(Debug)]
pub struct ManifestTable {
    /// The columns that the table was opened with. They stay fixed while its files change.
    schema: SchemaRef,
    /// The names of the partition columns, which have one value in each file.
    pub partitions: Vec<String>,
    /// The source of the table's manifests.
    pub source: Arc<dyn ManifestSource>,
    /// The manifest that gave the schema, with the count of [`KeptPlans`] when it was read. The
    /// first scan takes it, so that the statement that opened the table reads the store only once.
    opened: Mutex<Option<(Result<Arc<Manifest>>, u64)>>,
    pub(crate) shared: Arc<Shared>,
    /// The text of the `CREATE EXTERNAL TABLE` statement that declared the table, if one did.
    definition: Option<String>,
}

/// What a registered table shares with its copies that have newer columns.
#[derive(Debug, Default)]
pub(crate) struct Shared {
    /// The snapshot of each running query, by the query's start time in nanoseconds. The query's
    /// plans own the snapshot, so it is freed with them.
    snapshots: Mutex<Vec<(i64, Weak<Snapshot>)>>,
    /// The columns that were seen last, if they are costly to see again.
    pub columns: Mutex<Option<SeenColumns>>,
}

impl ManifestTable {
    /// Creates a table with this schema, which asks `source` for a manifest in each query.
    pub fn new(
        schema: SchemaRef,
        partitions: Vec<String>,
        source: Arc<dyn ManifestSource>,
    ) -> Self {
        Self {
            schema,
            partitions,
            source,
            opened: Mutex::default(),
            shared: Arc::default(),
            definition: None,
        }
    }

    /// Creates a table from a manifest that was read just now, and keeps that manifest for the
    /// first run of the statement that is being planned.
    pub(crate) fn opened(
        manifest: Arc<Manifest>,
        partitions: Vec<String>,
        source: Arc<dyn ManifestSource>,
        session: &dyn Session,
    ) -> Self {
        Self::new(manifest.table_schema(), partitions, source).opened_with(Ok(manifest), session)
    }

    /// Keeps the result of reading the table just now for the first run of the statement.
    pub(crate) fn opened_with(self, read: Result<Arc<Manifest>>, session: &dyn Session) -> Self {
        *self.opened.lock() = Some((read, KeptPlans::count(session.config())));
        self
    }

    /// Returns the same table with other columns. In one query, the two share a snapshot.
    pub(crate) fn with_columns(&self, schema: SchemaRef, partitions: Vec<String>) -> Self {
        Self {
            shared: self.shared.clone(),
            definition: self.definition.clone(),
            ..Self::new(schema, partitions, self.source.clone())
        }
    }

    /// Opens one version of the table, with the columns of that version. Returns `None` if the
    /// table keeps no versions.
    pub async fn at(&self, as_of: AsOf, session: &dyn Session) -> Result<Option<Self>> {
        let Some(source) = self.source.at(as_of) else {
            return Ok(None);
        };
        let (manifest, partitions) = source.latest(session).await?;
        Ok(Some(Self::opened(manifest, partitions, source, session)))
    }

    /// Returns the version that the running query scans, if the table has versions.
    pub fn version(&self, session: &dyn Session) -> Option<String> {
        match self.source.pinned() {
            Some(manifest) => manifest.version.clone(),
            None => self.snapshot(session).get()?.version.clone(),
        }
    }

    /// Prepares the table to be registered under a name. Drops the manifest that opened it, since
    /// only later statements will scan the table.
    pub(crate) fn defined_as(self, definition: Option<String>) -> Self {
        self.opened.lock().take();
        Self { definition, ..self }
    }

    /// Returns the query's snapshot, and its manifest narrowed to the files and columns that one
    /// scan needs. Passes the warnings about those columns on to the session's `Progress`.
    ///
    /// The caller must hold the snapshot for as long as the query's other scans should share it.
    pub async fn manifest(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
    ) -> Result<(Arc<Snapshot>, Manifest)> {
        let snapshot = self.snapshot(session);
        let latest = || async {
            let opened = self.opened.lock().take();
            let kept_plans = KeptPlans::count(session.config());
            match opened {
                Some((read, then)) if then == kept_plans => read,
                _ => Ok(self.source.latest(session).await?.0),
            }
        };
        let whole = snapshot.get_or_try_init(latest).await?;
        let narrowed = |whole: &Manifest| {
            let needed = narrow::columns(whole, &self.schema, projection, filters)?;
            narrow::files(needed, filters, &self.partitions, session)
        };
        let (mut manifest, progress) = (narrowed(whole)?, Progress::of(session.config()));
        if let Some(lists) = &whole.lists {
            manifest = narrowed(&*lists.read(&manifest.files, &progress).await?)?;
        }
        for remark in manifest.remarks.iter().filter(|remark| remark.is_doubtful) {
            progress.warn(&remark.text);
        }
        Ok((snapshot, manifest))
    }

    /// Returns the snapshot of the running query, which is empty until a scan fills it.
    ///
    /// DataFusion gives a query no id, so its start time serves as one. Without a start time, each
    /// scan gets a snapshot of its own.
    fn snapshot(&self, session: &dyn Session) -> Arc<Snapshot> {
        let started = session.execution_props().query_execution_start_time;
        let Some(query) = started.and_then(|time| time.timestamp_nanos_opt()) else {
            return Arc::default();
        };
        let mut snapshots = self.shared.snapshots.lock();
        snapshots.retain(|(_, snapshot)| snapshot.strong_count() > 0);
        let known = snapshots.iter().filter(|(other, _)| *other == query);
        let known = known.filter_map(|(_, snapshot)| snapshot.upgrade()).next();
        known.unwrap_or_else(|| {
            let snapshot = Arc::default();
            snapshots.push((query, Arc::downgrade(&snapshot)));
            snapshot
        })
    }
}

#[async_trait]
impl TableProvider for ManifestTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        // A filter on partition columns alone keeps or drops whole files, so it is exact. Any other
        // only prunes, and DataFusion must still apply it to the rows.
        let support = |filter: &&Expr| match is_pushable(filter) {
            false => TableProviderFilterPushDown::Unsupported,
            true if is_exact(filter, &self.partitions) => TableProviderFilterPushDown::Exact,
            true => TableProviderFilterPushDown::Inexact,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (snapshot, manifest) = self.manifest(session, projection, filters).await?;
        // The manifest ends with the columns that only the filters use. Files have been pruned by
        // now, so those columns can go.
        let projected = projection.map_or(self.schema.fields().len(), Vec::len);
        let manifest = manifest.project(&Vec::from_iter(0..projected))?;
        let shares = session.config().target_partitions();
        if let Some(scan) = text_scan::plan(&manifest, &self.partitions, shares, &snapshot)? {
            return Ok(scan);
        }

        // The inexact filters become a hint, by which the Parquet reader skips pages.
        let schema = manifest.table_schema().try_into()?;
        let inexact = filters.iter().filter(|f| !is_exact(f, &self.partitions));
        let hints = inexact.filter_map(|f| session.create_physical_expr(f.clone(), &schema).ok());
        let hint = conjunction_opt(hints);

        let options = session.default_table_options().parquet;
        let files = ParquetFiles::new(manifest, (&options.global).into());
        // `stock` lets DataFusion's own Parquet scan take over, where it can read these files.
        let stock = StockScan::new(&files.manifest, &self.partitions, options, session);
        let stock = stock.filter(|_| !files.manifest.misread.affects(&files.manifest.schema));
        let exec = ManifestExec::try_new(files, hint, shares)?;
        Ok(Arc::new(exec.planned_with(snapshot, stock)))
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The manifest that opened the table will lack the rows that are written now.
        self.opened.lock().take();
        self.schema
            .logically_equivalent_names_and_types(&input.schema())?;
        let insert = Insert {
            session,
            table: self,
            rows: input,
            operation,
        };
        self.source.insert(insert).await
    }
}
