//! Plans the scan of a manifest of CSV, JSON, Arrow or Excel files.
//!
//! DataFusion's file scan spreads the files over the partitions of the plan and adds the partition
//! columns. `skyline_text` reads each file.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileGroup, FileOpenFuture, FileOpener, FileScanConfig, FileScanConfigBuilder, FileSource,
};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use object_store::ObjectStore;

use skyline_scan::{FileScanLayout, Manifest, Remark, Snapshot};
use skyline_text::{self as text, Reading, TextFormat};

/// The `FileSource` of a scan of CSV, JSON, Arrow or Excel files.
///
/// Each file of the scan must carry an `Arc` of its [`Reading`] as an extension, which says how
/// that file is to be parsed.
#[derive(Clone)]
pub struct TextSource {
    /// The format of the files.
    pub kind: TextFormat,
    /// The notes and warnings about the files, such as what was guessed about their layout.
    pub remarks: Vec<Remark>,
    table: TableSchema,
    projection: SplitProjection,
    batch_size: usize,
    metrics: ExecutionPlanMetricsSet,
    /// The query's snapshot, which is held so that the query's other scans of the table share it.
    _snapshot: Option<Arc<Snapshot>>,
}

impl TextSource {
    /// Creates a source that reads all columns of `table`.
    pub fn new(kind: TextFormat, remarks: Vec<Remark>, table: TableSchema) -> Self {
        Self {
            kind,
            remarks,
            projection: SplitProjection::unprojected(&table),
            table,
            batch_size: 8192,
            metrics: ExecutionPlanMetricsSet::new(),
            _snapshot: None,
        }
    }

    /// Returns the configuration and the source of `plan`, if it is a scan of text files.
    pub fn of(plan: &dyn ExecutionPlan) -> Option<(&FileScanConfig, &Self)> {
        plan.downcast_ref::<DataSourceExec>()?
            .downcast_to_file_source()
    }
}

/// Plans the scan of `manifest` in at most `groups` partitions. Returns `None` unless the manifest
/// has files and they are text.
pub(super) fn plan(
    manifest: &Manifest,
    partitions: &[String],
    groups: usize,
    snapshot: &Arc<Snapshot>,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let first = manifest.files.first();
    let Some((first, reading)) =
        first.and_then(|first| Some((first, first.reading_as::<Reading>()?)))
    else {
        return Ok(None);
    };
    let layout = FileScanLayout::new(manifest, partitions);
    let mut files = Vec::new();
    for (index, data_file) in manifest.files.iter().enumerate() {
        let file = layout.file(index)?;
        files.push(
            data_file
                .reading_as::<Reading>()
                .into_iter()
                .fold(file, PartitionedFile::with_extension),
        );
    }
    let source = TextSource {
        _snapshot: Some(snapshot.clone()),
        ..TextSource::new(reading.kind(), manifest.all_remarks(), layout.table()?)
    };
    let config =
        FileScanConfigBuilder::new(first.location.store.as_ref().clone(), Arc::new(source))
            .with_file_groups(FileGroup::new(files).split_files(groups))
            .with_projection_indices(Some(layout.projection()))?;
    Ok(Some(DataSourceExec::from_data_source(config.build())))
}

impl FileSource for TextSource {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let stored = self.table.file_schema();
        let opener = TextOpener {
            store,
            schema: Arc::new(stored.project(&self.projection.file_indices)?),
            batch_size: self.batch_size,
        };
        ProjectionOpener::try_new(self.projection.clone(), Arc::new(opener), stored)
    }

    fn table_schema(&self) -> &TableSchema {
        &self.table
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        Arc::new(Self {
            batch_size,
            ..self.clone()
        })
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        Some(&self.projection.source)
    }

    fn try_pushdown_projection(
        &self,
        outer: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn FileSource>>> {
        let merged = self.projection.source.try_merge(outer)?;
        let projection = SplitProjection::new(self.table.file_schema(), &merged);
        Ok(Some(Arc::new(Self {
            projection,
            ..self.clone()
        })))
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &str {
        match self.kind {
            TextFormat::Csv => "csv",
            TextFormat::Json => "json",
            TextFormat::Arrow => "arrow",
            TextFormat::Workbook => "xlsx",
        }
    }

    /// Forbids splitting a file, since only a reader that starts at the top knows where rows start.
    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.projection.source.iter(), f)
    }
}

/// Opens the files of one partition of the scan, and reads the columns in `schema` from them.
struct TextOpener {
    store: Arc<dyn ObjectStore>,
    schema: SchemaRef,
    batch_size: usize,
}

impl FileOpener for TextOpener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let Some(reading) = file
            .extension::<Arc<Reading>>()
            .filter(|_| file.range.is_none())
        else {
            return internal_err!("{} was split, or came without its reading", file.path());
        };
        let (store, schema) = (self.store.clone(), self.schema.clone());
        let batches = text::read(store, &file.object_meta, reading, schema, self.batch_size);
        Ok(futures::future::ok(batches).boxed())
    }
}
