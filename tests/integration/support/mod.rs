//! Sessions, data and oracles that the tests share.

#[cfg(feature = "delta")]
pub mod delta;
#[cfg(feature = "iceberg")]
pub mod iceberg;
pub mod points;
#[cfg(feature = "cli")]
pub mod program;
#[cfg(feature = "cli")]
pub mod s3;
pub mod store;

use std::path::Path;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaDataBuilder, ParquetMetaData, ParquetMetaDataReader, ParquetMetaDataWriter,
};
use datafusion::parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::{Report, SkylineContextExt, WithSkyline};
use rand::SeedableRng;

pub type Rng = rand::rngs::Xoshiro256PlusPlus;

pub fn rng(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

pub fn session(partitions: usize) -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(partitions)
        .with_information_schema(true);
    SessionContext::new_with_config(config).with_skyline()
}

/// One that takes paths, with the store as `s3://lake`.
#[cfg(feature = "tables")]
pub fn lake_session(
    store: &std::sync::Arc<store::Counting>,
    cache: Option<&Path>,
) -> SessionContext {
    use datafusion_skyline::{TablesOptions, WithTables};

    let options = TablesOptions::default();
    let context =
        session(2).with_tables(cache.map_or(options.clone(), |dir| options.with_cache_dir(dir)));
    context.register_object_store(&"s3://lake".parse().unwrap(), store.clone());
    context
}

pub async fn refusal(context: &SessionContext, sql: &str) -> String {
    try_run(context, sql).await.expect_err(sql).to_string()
}

pub async fn try_run(context: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    context.sql_with_skyline(sql).await?.collect().await
}

pub async fn run(context: &SessionContext, sql: &str) -> Vec<RecordBatch> {
    try_run(context, sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"))
}

pub async fn text(context: &SessionContext, sql: &str) -> String {
    pretty_format_batches(&run(context, sql).await)
        .unwrap()
        .to_string()
}

/// The sorted values of the first column.
pub fn first_column(batches: &[RecordBatch]) -> Vec<usize> {
    let values = batches
        .iter()
        .flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
    let mut ids: Vec<_> = values.map(|&id| id as usize).collect();
    ids.sort_unstable();
    ids
}

pub async fn ids(context: &SessionContext, sql: &str) -> Vec<usize> {
    first_column(&run(context, sql).await)
}

/// The ids that a query with one skyline gives, and its report.
pub async fn reported(context: &SessionContext, sql: &str) -> (Vec<usize>, Report) {
    context.take_skyline_reports();
    let ids = ids(context, sql).await;
    let [report] = context.take_skyline_reports().try_into().unwrap();
    (ids, report)
}

/// With a page index.
pub fn layout(group_rows: usize, page_rows: usize) -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_max_row_group_row_count(Some(group_rows))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows)
        .set_dictionary_enabled(false)
}

/// As pyarrow writes: no page index, and statistics in the page headers.
pub fn encode_without_index(batch: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let file = encode(batch, properties.set_write_page_header_statistics(true));
    with_footer(file, |column| {
        column
            .set_column_index_offset(None)
            .set_column_index_length(None)
            .set_offset_index_offset(None)
            .set_offset_index_length(None)
    })
}

/// Changes what the footer says of each column chunk.
pub fn with_footer(
    mut file: Vec<u8>,
    change: impl Fn(ColumnChunkMetaDataBuilder) -> ColumnChunkMetaDataBuilder,
) -> Vec<u8> {
    let metadata = ParquetMetaDataReader::new()
        .parse_and_finish(&bytes::Bytes::from(file.clone()))
        .unwrap();
    let groups = metadata.row_groups().iter().map(|group| {
        let columns = group.columns().iter().cloned();
        let columns = columns.map(|column| change(column.into_builder()).build().unwrap());
        let group = group.clone().into_builder();
        group
            .set_column_metadata(columns.collect())
            .build()
            .unwrap()
    });
    let changed = ParquetMetaData::new(metadata.file_metadata().clone(), groups.collect());
    // A reader goes by the last footer.
    ParquetMetaDataWriter::new(&mut file, &changed)
        .finish()
        .unwrap();
    file
}

pub fn encode(batch: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// Returns a deletion vector of `rows`, with its length and its checksum.
#[cfg(any(feature = "delta", feature = "iceberg"))]
pub fn framed_vector(rows: impl Iterator<Item = usize>) -> Vec<u8> {
    let rows: roaring::RoaringTreemap = rows.map(|row| row as u64).collect();
    let mut body = 1_681_511_377u32.to_le_bytes().to_vec();
    rows.serialize_into(&mut body).unwrap();
    let (len, crc) = (body.len() as u32, crc32fast::hash(&body));
    [&len.to_be_bytes()[..], &body, &crc.to_be_bytes()].concat()
}

pub fn save(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

/// Makes table `t` of one Parquet file, which lasts as long as the returned folder.
pub async fn register(context: &SessionContext, file: &[u8]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("part.parquet");
    save(&path, file);
    context.deregister_table("t").unwrap();
    context
        .register_parquet("t", path.to_str().unwrap(), Default::default())
        .await
        .unwrap();
    folder
}

#[track_caller]
pub fn assert_contains(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
