//! The description of a table of Parquet files: its manifest, and the settings for reading it.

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

/// The Parquet options of DataFusion that this crate's reader obeys.
///
/// A user can turn off each kind of statistics, for files whose statistics are wrong.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReadSettings {
    /// Whether the bounds of files and row groups may be used.
    pub(crate) trusts_groups: bool,
    /// Whether the bounds of pages may be used.
    pub(crate) trusts_pages: bool,
    /// Whether Bloom filters may be used.
    pub(crate) trusts_blooms: bool,
    /// A hint of how many bytes to fetch from the end of a file to get its whole footer.
    pub(crate) footer_bytes: Option<usize>,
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

/// Parquet files, with all that it takes to read them as one table.
#[derive(Clone, Debug)]
pub struct ParquetFiles {
    /// The list of the files, and the table's columns.
    pub manifest: Arc<Manifest>,
    /// The options for reading the files.
    pub settings: ReadSettings,
    /// An embedding application's own way to find the table's columns in a file, with the table
    /// schema that the adapter expects.
    pub(crate) adapter: Option<(Arc<dyn PhysicalExprAdapterFactory>, SchemaRef)>,
    /// An embedding application's own way to get a file's bytes.
    pub(crate) readers: Option<Arc<dyn ParquetFileReaderFactory>>,
}

impl ParquetFiles {
    /// Describes files that are read straight from their object stores, with no custom adapter.
    pub fn new(manifest: Manifest, settings: ReadSettings) -> Self {
        Self {
            manifest: Arc::new(manifest),
            settings,
            adapter: None,
            readers: None,
        }
    }

    /// Describes the files that DataFusion's scan of a `ListingTable` would read. Their row counts
    /// are left unknown, since such a table does not promise to have them.
    pub(crate) fn of_scan(config: &FileScanConfig, source: &ParquetSource) -> Result<Self> {
        // The files are sorted so that a seed draws the same rows however DataFusion grouped them.
        let mut listed: Vec<_> = config.file_groups.iter().flat_map(|g| g.iter()).collect();
        // A file that is cut into ranges is listed once for each.
        listed.retain(|file| file.range.as_ref().is_none_or(|range| range.start == 0));
        listed.sort_by_key(|file| &file.object_meta.location);
        let store = Arc::new(config.object_store_url.clone());
        let data_file = |file: &&PartitionedFile| {
            let location = Location {
                store: store.clone(),
                meta: file.object_meta.clone(),
            };
            Arc::new(DataFile::new(location, None))
        };
        let files: Vec<_> = listed.iter().map(data_file).collect();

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

/// Returns whether `factory` is one of DataFusion's own, which do nothing but read from the store.
/// The trait cannot be downcast, so this goes by the type's name in its `Debug` output.
fn is_stock(factory: &dyn ParquetFileReaderFactory) -> bool {
    /// A writer that keeps the first string written to it, and refuses any more.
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
    // The write fails by design after the type's name, before it formats the store and the cache.
    let _ = write!(name, "{factory:?}");
    [
        "CachedParquetFileReaderFactory",
        "DefaultParquetFileReaderFactory",
    ]
    .contains(&&*name.0)
}
