//! An embedder's own table providers, which are sampled if they plan to DataFusion's Parquet scan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::TableType;
use datafusion::physical_expr::planner::logical2physical;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::{DataFrame, Expr, SessionConfig, SessionContext, col, lit};
use datafusion_skyline::Method;

use crate::joins::front_of;
use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const ROWS: usize = 40_000;
const APPROX: &str = "SELECT id FROM own APPROX SKYLINE 0.1 0.05 OF a, b";

/// Builds DataFusion's scan of one file by itself, as a provider with its own index does.
#[derive(Clone, Debug)]
struct FileTable {
    schema: SchemaRef,
    file: PartitionedFile,
    /// Rows that fail this are not in the table. Only the scan applies it.
    predicate: Option<Expr>,
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut source = ParquetSource::new(self.schema()).with_pushdown_filters(true);
        if let Some(predicate) = &self.predicate {
            source = source.with_predicate(logical2physical(predicate, &self.schema));
        }
        let store = ObjectStoreUrl::parse("counted://lake")?;
        let config = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_file(self.file.clone())
            .with_projection_indices(projection.cloned())?;
        Ok(DataSourceExec::from_data_source(config.build()))
    }
}

/// Returns the optimized plan of a frame as its scan, as a provider that wraps a query does.
#[derive(Debug)]
struct FrameTable(DataFrame);

#[async_trait]
impl TableProvider for FrameTable {
    fn schema(&self) -> SchemaRef {
        self.0.schema().inner().clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut frame = self.0.clone();
        if let Some(projection) = projection {
            let schema = self.schema();
            frame = frame.select(
                projection
                    .iter()
                    .map(|&index| col(schema.field(index).name())),
            )?;
        }
        frame.create_physical_plan().await
    }
}

/// Returns a seeded session in which the points are table `t`, and a provider of the same file.
async fn stored(points: &[Point]) -> (SessionContext, FileTable) {
    let (context, table) = (session(2), points::table(points));
    run(&context, "SET skyline.seed = 1").await;
    let bytes = encode(&table, layout(5000, 40));
    let file = PartitionedFile::new("t/0.parquet", bytes.len() as u64);
    Counting::table(&context, [bytes]).await;
    (
        context,
        FileTable {
            schema: table.schema(),
            file,
            predicate: None,
        },
    )
}

/// Checks the approximate and the exact skyline of table `own`, whose rows have `c` above `least`.
async fn assert_sampled(context: &SessionContext, points: &[Point], least: f64) {
    let rows = Vec::from_iter((0..ROWS).filter(|&id| points[id][2] > least));
    assert_eq!(ids(context, "SELECT id FROM own").await, rows);
    let matching = Vec::from_iter(rows.iter().map(|&id| points[id]));

    let (answer, report) = reported(context, APPROX).await;
    assert!(
        report.method == Method::Blocks && report.rows_read < ROWS as u64 / 4,
        "{report}"
    );
    assert_eq!(report.rows_total, Some(ROWS as u64));
    assert!(answer.iter().all(|&id| points[id][2] > least));
    assert!(points::error(&answer, points, &matching, 2) <= 0.1);

    assert_eq!(
        ids(context, "SELECT id FROM own SKYLINE OF a, b").await,
        front_of(&rows, points)
    );
}

#[tokio::test]
async fn a_plain_scan_is_sampled() {
    let points = points::uniform(ROWS, 1);
    let (context, table) = stored(&points).await;
    context.register_table("own", Arc::new(table)).unwrap();
    assert_sampled(&context, &points, -1.0).await;
}

#[tokio::test]
async fn a_scan_is_sampled_with_its_own_predicate() {
    let points = points::uniform(ROWS, 1);
    let (context, mut table) = stored(&points).await;
    // The queries do not select `c`.
    table.predicate = Some(col("c").gt(lit(0.5)));
    context.register_table("own", Arc::new(table)).unwrap();
    assert_sampled(&context, &points, 0.5).await;
}

#[tokio::test]
async fn an_optimized_plan_that_cuts_files_into_ranges_is_sampled() {
    let points = points::uniform(ROWS, 1);
    let (context, _) = stored(&points).await;
    let config = SessionConfig::new()
        .with_target_partitions(4)
        .with_repartition_file_min_size(1);
    let inner = SessionContext::new_with_config_rt(config, context.runtime_env());
    let frame = inner.read_parquet("counted://lake/t/", Default::default());
    let frame = frame.await.unwrap().filter(col("c").gt(lit(0.5))).unwrap();
    let plan = frame.clone().create_physical_plan().await.unwrap();
    assert_contains(displayable(plan.as_ref()).indent(false), "0.parquet:0..");

    context
        .register_table("own", Arc::new(FrameTable(frame)))
        .unwrap();
    assert_sampled(&context, &points, 0.5).await;
}

#[tokio::test]
async fn a_scan_of_part_of_a_file_gets_the_exact_answer() {
    let points = points::uniform(ROWS, 1);
    let (context, mut table) = stored(&points).await;
    let half = table.file.object_meta.size as i64 / 2;
    table.file = table.file.with_range(0, half);
    context.register_table("own", Arc::new(table)).unwrap();
    let rows = ids(&context, "SELECT id FROM own").await.len();
    let expected = points::front(&points[..rows], 2);
    assert_ne!(expected, points::front(&points, 2));

    let (answer, report) = reported(&context, APPROX).await;
    assert_eq!((answer, report.exact), (expected, true));
    assert_contains(report.note.unwrap(), "not scanned plainly and whole");
}
