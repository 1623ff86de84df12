//! Parquet files, and all that it takes to read them as a table.

use std::fmt::{self, Write};
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ParquetOptions;
use datafusion::common::{Result, ScalarValue};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileScanConfig, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::physical_expr_adapter::PhysicalExprAdapterFactory;
use serde::{Deserialize, Serialize};

use super::manifest::{ColumnStats, DataFile, Int96, Location, Manifest};

/// DataFusion's switches.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReadSettings {
    /// These three can be turned off for files whose statistics are wrong.
    pub trusts_groups: bool,
    pub trusts_pages: bool,
    pub trusts_blooms: bool,
    pub footer_bytes: Option<usize>,
}

impl From<&ParquetOptions> for ReadSettings {
    fn from(options: &ParquetOptions) -> Self {
        Self {
            trusts_groups: options.pruning,
            trusts_pages: options.pruning && options.enable_page_index,
            trusts_blooms: options.pruning && options.bloom_filter_on_read,
            footer_bytes: options.metadata_size_hint,
        }
    }
}

#[derive(Clone, Debug)]
pub struct ParquetFiles {
    pub manifest: Arc<Manifest>,
    pub settings: ReadSettings,
    /// An embedder's own way to find a table's columns in a file, with the schema that it expects.
    pub adapter: Option<(Arc<dyn PhysicalExprAdapterFactory>, SchemaRef)>,
    /// An embedder's own way to get a file's bytes.
    pub readers: Option<Arc<dyn ParquetFileReaderFactory>>,
}

impl ParquetFiles {
    pub fn new(manifest: Manifest, settings: ReadSettings) -> Self {
        Self {
            manifest: Arc::new(manifest),
            settings,
            adapter: None,
            readers: None,
        }
    }

    /// Those of a `ListingTable`, which does not say how many rows they have.
    pub fn of_scan(config: &FileScanConfig, source: &ParquetSource) -> Result<Self> {
        // So that a seed means the same however the files were grouped.
        let mut listed: Vec<_> = config.file_groups.iter().flat_map(|g| g.iter()).collect();
        listed.sort_by_key(|file| &file.object_meta.location);
        let store = Arc::new(config.object_store_url.clone());
        let entry = |file: &&PartitionedFile| {
            let location = Location {
                store: store.clone(),
                meta: file.object_meta.clone(),
            };
            Arc::new(DataFile::new(location, None))
        };
        let files: Vec<_> = listed.iter().map(entry).collect();

        let mut columns = vec![None; config.file_schema().fields().len()];
        for column in 0..config.table_partition_cols().len() {
            let values = listed.iter().map(|f| f.partition_values[column].clone());
            columns.push(match listed.is_empty() {
                true => None,
                false => Some(ColumnStats::partition(
                    &ScalarValue::iter_to_array(values)?,
                    &files,
                )?),
            });
        }
        let options = &source.table_parquet_options().global;
        let schema = config.file_source().table_schema().table_schema().clone();
        let manifest = Manifest {
            int96: Int96::from(options),
            ..Manifest::new(schema, files, columns)
        };
        let adapter = config.expr_adapter_factory.clone();
        let readers = source.parquet_file_reader_factory();
        Ok(Self {
            adapter: adapter.map(|adapter| (adapter, config.file_schema().clone())),
            readers: readers.filter(|own| !is_stock(own.as_ref())).cloned(),
            ..Self::new(manifest, options.into())
        })
    }
}

/// Whether it is one of DataFusion's, which only go to the store. The trait cannot be downcast, so
/// this goes by the type's name.
fn is_stock(factory: &dyn ParquetFileReaderFactory) -> bool {
    struct FirstWord(String);

    impl Write for FirstWord {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            if !self.0.is_empty() {
                return Err(fmt::Error);
            }
            self.0.write_str(text)
        }
    }

    let mut name = FirstWord(String::new());
    // It fails by design, before it comes to the store and the cache.
    let _ = write!(name, "{factory:?}");
    [
        "CachedParquetFileReaderFactory",
        "DefaultParquetFileReaderFactory",
    ]
    .contains(&&*name.0)
}
