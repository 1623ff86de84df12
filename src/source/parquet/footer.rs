//! Opens the files of a scan: their footers, mostly from DataFusion's cache.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::execution::TaskContext;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData};
use datafusion::physical_plan::metrics::Count;
use futures::{FutureExt, StreamExt};

use super::object::{Object, e_tag};
use super::shape::Shape;
use crate::source::Query;

pub(super) struct File {
    pub object: Object,
    pub metadata: Arc<ParquetMetaData>,
    pub shape: Arc<Shape>,
    pub partition_values: Vec<ScalarValue>,
}

/// In the order of their paths, so that a seed means the same however the files were grouped.
pub(super) async fn open_all(
    query: &Query,
    config: &FileScanConfig,
    source: &ParquetSource,
    context: &TaskContext,
    is_remote: bool,
    bytes_read: Count,
) -> Result<Vec<File>> {
    let store = context
        .runtime_env()
        .object_store(&config.object_store_url)?;
    let cache = context
        .runtime_env()
        .cache_manager
        .get_file_metadata_cache();
    let options = &source.table_parquet_options().global;
    let mut listed: Vec<&PartitionedFile> =
        config.file_groups.iter().flat_map(|g| g.iter()).collect();
    listed.sort_by_key(|file| &file.object_meta.location);

    let footers = listed.iter().map(|file| {
        let meta = &file.object_meta;
        // The cache goes by size and time, and S3 keeps times in whole seconds.
        let cached = cache.get(&meta.location).filter(|_| is_remote);
        if cached.is_some_and(|cached| e_tag(meta).is_some() && e_tag(&cached.meta) != e_tag(meta))
        {
            cache.remove(&meta.location);
        }
        let reader = DFParquetMetadata::new(store.as_ref(), meta)
            .with_metadata_size_hint(file.metadata_size_hint.or(options.metadata_size_hint))
            .with_file_metadata_cache(Some(cache.clone()))
            .with_page_index_policy(Some(PageIndexPolicy::Skip));
        async move { reader.fetch_metadata().await }.boxed()
    });
    let concurrency = context
        .session_config()
        .options()
        .execution
        .meta_fetch_concurrency;
    let footers = futures::stream::iter(footers.collect::<Vec<_>>()).buffered(concurrency.get());
    let footers: Vec<_> = footers.collect().await;

    let mut files: Vec<File> = Vec::with_capacity(listed.len());
    for (file, footer) in listed.into_iter().zip(footers) {
        let object = Object::new(
            store.clone(),
            file.object_meta.clone(),
            is_remote,
            bytes_read.clone(),
        );
        let opened = footer.and_then(|metadata| {
            check(&metadata, file.object_meta.size)?;
            let shape = match files
                .last()
                .filter(|last| Shape::is_shared(&last.metadata, &metadata))
            {
                Some(last) => last.shape.clone(),
                None => Arc::new(Shape::new(query, config, options, &metadata)?),
            };
            Ok((metadata, shape))
        });
        let (metadata, shape) = opened.map_err(|error| object.blame(error))?;
        files.push(File {
            object,
            metadata,
            shape,
            partition_values: file.partition_values.clone(),
        });
    }
    Ok(files)
}

fn check(metadata: &ParquetMetaData, file_size: u64) -> Result<()> {
    let is_inside = |chunk: &ColumnChunkMetaData| {
        let start = chunk
            .dictionary_page_offset()
            .unwrap_or(chunk.data_page_offset());
        let size = chunk.compressed_size();
        start >= 0 && size >= 0 && start as u64 + size as u64 <= file_size
    };
    let mut groups = metadata.row_groups().iter();
    match groups.position(|group| group.num_rows() < 0 || !group.columns().iter().all(is_inside)) {
        Some(group) => exec_err!("row group {group} lies outside the file, which may be truncated"),
        None => Ok(()),
    }
}
