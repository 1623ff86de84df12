//! The table provider. Each query gets one snapshot, and the next query a newer one.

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

use crate::statements::KeptPlans;
use crate::text_scan;

/// Where a table's manifests come from.
#[async_trait]
pub trait ManifestSource: Debug + Send + Sync {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>>;

    /// The manifest, if it is always the same.
    fn pinned(&self) -> Option<&Manifest> {
        None
    }

    /// Whether only this process can read the files.
    fn is_private(&self) -> bool {
        false
    }

    /// The plan that writes rows with the table's schema, if the table can be written.
    async fn insert(&self, _: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("Delta and Iceberg tables are read-only")
    }
}

pub struct Insert<'a> {
    pub session: &'a dyn Session,
    pub table: &'a ManifestTable,
    pub rows: Arc<dyn ExecutionPlan>,
    pub operation: InsertOp,
}

#[derive(Debug)]
pub struct ManifestTable {
    schema: SchemaRef,
    /// The columns that have one value in each file.
    pub partitions: Vec<String>,
    pub log: Arc<dyn ManifestSource>,
    /// The manifest that gave the schema, for the query that opened the table.
    opened: Mutex<Option<(Arc<Manifest>, u64)>>,
    /// By the time at which each running query started.
    snapshots: Mutex<Vec<(i64, Weak<Snapshot>)>>,
    definition: Option<String>,
}

impl ManifestTable {
    pub fn new(schema: SchemaRef, partitions: Vec<String>, log: Arc<dyn ManifestSource>) -> Self {
        Self {
            schema,
            partitions,
            log,
            opened: Mutex::default(),
            snapshots: Mutex::default(),
            definition: None,
        }
    }

    /// The table as it is in a manifest that was read just now.
    pub fn opened(
        manifest: Arc<Manifest>,
        partitions: Vec<String>,
        log: Arc<dyn ManifestSource>,
        session: &dyn Session,
    ) -> Self {
        let table = Self::new(manifest.table_schema(), partitions, log);
        let kept_plans = KeptPlans::count(session.config());
        *table.opened.lock() = Some((manifest, kept_plans));
        table
    }

    /// For a table that is to be registered.
    pub fn defined_as(self, definition: Option<String>) -> Self {
        self.opened.lock().take();
        Self { definition, ..self }
    }

    /// The files and columns that a scan needs, from the query's snapshot. The first value keeps
    /// that snapshot for the query's other scans.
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
                Some((manifest, then)) if then == kept_plans => Ok(manifest),
                _ => self.log.latest(session).await,
            }
        };
        let whole = snapshot.get_or_try_init(latest).await?;
        let needed = narrow::columns(whole, &self.schema, projection, filters)?;
        let manifest = narrow::files(needed, filters, &self.partitions, session)?;
        let progress = Progress::of(session.config());
        for remark in manifest.remarks.iter().filter(|remark| remark.is_doubtful) {
            progress.warn(&remark.text);
        }
        Ok((snapshot, manifest))
    }

    fn snapshot(&self, session: &dyn Session) -> Arc<Snapshot> {
        let started = session.execution_props().query_execution_start_time;
        let Some(query) = started.and_then(|time| time.timestamp_nanos_opt()) else {
            return Arc::default();
        };
        let mut snapshots = self.snapshots.lock();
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
        let projected = projection.map_or(self.schema.fields().len(), Vec::len);
        let manifest = manifest.project(&Vec::from_iter(0..projected))?;
        let shares = session.config().target_partitions();
        if let Some(scan) = text_scan::plan(&manifest, &self.partitions, shares, &snapshot)? {
            return Ok(scan);
        }

        let schema = manifest.table_schema().try_into()?;
        let inexact = filters.iter().filter(|f| !is_exact(f, &self.partitions));
        let hints = inexact.filter_map(|f| session.create_physical_expr(f.clone(), &schema).ok());
        let hint = conjunction_opt(hints);

        let options = session.default_table_options().parquet;
        let files = ParquetFiles::new(manifest, (&options.global).into());
        let stock = StockScan::new(&files.manifest, &self.partitions, options, session);
        let exec = ManifestExec::try_new(files, hint, shares)?;
        Ok(Arc::new(exec.planned_with(snapshot, stock)))
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.opened.lock().take();
        self.schema
            .logically_equivalent_names_and_types(&input.schema())?;
        let insert = Insert {
            session,
            table: self,
            rows: input,
            operation,
        };
        self.log.insert(insert).await
    }
}
