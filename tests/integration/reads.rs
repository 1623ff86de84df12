//! Which bytes a skyline asks for, and whom it asks.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, Statistics};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, PartitionedFile};
use datafusion::datasource::physical_plan::{
    FileScanConfig, FileSource, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use object_store::{ObjectMeta, ObjectStore};

use crate::support::store::Counting;
use crate::support::*;

async fn file(
    sql: &str,
    properties: datafusion::parquet::file::properties::WriterPropertiesBuilder,
) -> Vec<u8> {
    let batches = run(&session(1), sql).await;
    encode(
        &concat_batches(&batches[0].schema(), &batches).unwrap(),
        properties,
    )
}

#[tokio::test]
async fn a_field_of_a_struct_is_read_alone_and_has_bounds() {
    let sql = "SELECT value id, CASE WHEN value > 0 THEN {n: {a: value}, pad: repeat('x', 200)} END s FROM range(20000)";
    let (context, bytes) = (session(2), file(sql, layout(2000, 500)).await);
    let (len, store) = (bytes.len() as u64, Counting::table(&context, [bytes]).await);
    assert_eq!(
        ids(&context, "SELECT id FROM t SKYLINE OF s.n.a + 1").await,
        [1]
    );
    assert!(store.take_bytes() < len / 10);

    let (best, report) = reported(
        &context,
        "SELECT id, s FROM t WHERE s.n.a > 100 SKYLINE OF s.n.a",
    )
    .await;
    assert!(best == [101] && report.rows_read <= 2000, "{report}");
    assert_eq!(
        ids(
            &context,
            "SELECT id FROM t WHERE s.n.a IS NULL SKYLINE OF id"
        )
        .await,
        [0]
    );
}

#[tokio::test]
async fn bloom_filters_rule_out_row_groups() {
    let sql = "SELECT value id, value * 7919 % 20011 code, 'n' || (value * 7919 % 20011) AS name FROM range(20000)";
    let properties = layout(2000, 2000).set_bloom_filter_enabled(true);
    let context = session(2);
    Counting::table(&context, [file(sql, properties).await]).await;
    for filter in ["code = 7919", "name IN ('n7919', 'n1x')"] {
        let (best, report) = reported(
            &context,
            &format!("SELECT id FROM t WHERE {filter} SKYLINE OF id + 1"),
        )
        .await;
        assert!(best == [1] && report.rows_read <= 6000, "{report}");
    }
}

#[tokio::test]
async fn the_places_of_pages_are_kept_in_the_sessions_cache() {
    let context = session(2);
    let bytes = file("SELECT value id FROM range(20000)", layout(2000, 100)).await;
    let _folder = register(&context, &bytes).await;
    let cache = context
        .runtime_env()
        .cache_manager
        .get_file_metadata_cache();
    let before = cache.len();
    run(&context, "SELECT id FROM t SKYLINE OF id + 1").await;
    // One for each row group, and on Unix the place of the file.
    assert_eq!(cache.len(), before + 10 + usize::from(cfg!(unix)));
}

/// Reads every file from these bytes, as one that decrypts or caches would give others than the store's.
#[derive(Debug)]
struct OwnReader(Bytes);

impl ParquetFileReaderFactory for OwnReader {
    fn create_reader(
        &self,
        _: usize,
        _: PartitionedFile,
        _: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(std::io::Cursor::new(self.0.clone())))
    }
}

#[derive(Debug)]
struct OwnFormat(ParquetFormat, Bytes);

#[async_trait]
impl FileFormat for OwnFormat {
    fn get_ext(&self) -> String {
        self.0.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.0.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn infer_schema(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        self.0.infer_schema(state, store, files).await
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        Ok(Statistics::new_unknown(&schema))
    }

    async fn create_physical_plan(
        &self,
        _: &dyn Session,
        config: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(DataSourceExec::from_data_source(config))
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        let readers = Arc::new(OwnReader(self.1.clone()));
        Arc::new(ParquetSource::new(schema).with_parquet_file_reader_factory(readers))
    }
}

#[tokio::test]
async fn an_embedders_own_reader_is_used() {
    let rows = async |first| {
        file(
            &format!("SELECT value + {first} id FROM range(20000)"),
            layout(2000, 100),
        )
        .await
    };
    let (context, folder) = (session(2), tempfile::tempdir().unwrap());
    save(folder.path().join("0.parquet"), rows(0).await);
    let options = ListingOptions::new(Arc::new(OwnFormat(
        ParquetFormat::new(),
        rows(7).await.into(),
    )));
    let path = folder.path().to_str().unwrap();
    context
        .register_listing_table("t", path, options, None, None)
        .await
        .unwrap();

    assert_eq!(ids(&context, "SELECT min(id) FROM t").await, [7]);
    let (best, report) = reported(&context, "SELECT id FROM t APPROX SKYLINE 0.1 0.1 OF id").await;
    assert!(best == [7] && report.rows_read < 20_000, "{report}");
}
