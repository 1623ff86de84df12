//! Tables by path: `FROM 'lake/'`.
//!
//! DataFusion's `enable_url_table` takes a folder's format from whichever file it lists first,
//! refuses files whose types differ, and says "table not found" whatever went wrong.

mod format;
mod listing;
mod schema;

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use parking_lot::RwLock;

use self::format::Kind;
use self::listing::Listing;

#[derive(Debug)]
pub(super) struct PathTables(pub Weak<RwLock<SessionState>>);

#[async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // Every name that is not in the catalog comes here, also that of a table being created.
        let is_path = name.contains(['/', '\\']) || Kind::of(name).is_some();
        if !is_path && !std::path::Path::new(name).exists() {
            return Ok(None);
        }
        let Some(state) = self.0.upgrade().map(|state| state.read().clone()) else {
            return internal_err!("the session has ended");
        };
        match open(name, &state).await {
            Ok(table) => Ok(Some(Arc::new(table))),
            Err(_) if !is_path => Ok(None),
            Err(error) => Err(error.context(format!("Cannot open '{name}'"))),
        }
    }
}

async fn open(name: &str, state: &SessionState) -> Result<ListingTable> {
    let listing = Listing::find(name, state).await?;
    let format = listing
        .kind
        .format(state, &listing.store, &listing.files[0])
        .await?;
    let schemas = schema::of_files(format.as_ref(), state, &listing.store, &listing.files).await?;
    let partitions = listing.partition_columns()?;
    let schema = schema::merge(&listing.files, &schemas, listing.kind, &partitions)?;
    let options = ListingOptions::new(format).with_file_extension(listing.extension);
    let config = ListingTableConfig::new_with_multi_paths(listing.paths)
        .with_listing_options(options.with_table_partition_cols(partitions))
        .with_schema(Arc::new(schema));
    let cache = state.runtime_env().cache_manager.get_file_statistic_cache();
    Ok(ListingTable::try_new(config)?.with_cache(cache))
}

/// Fails with the name of the first Parquet file there whose footer cannot be read.
pub(super) async fn check_footers(location: &ListingTableUrl, state: &SessionState) -> Result<()> {
    let store = state.runtime_env().object_store(location)?;
    let mut files: Vec<_> = location
        .list_all_files(state, store.as_ref(), "")
        .await?
        .try_collect()
        .await?;
    files.retain(|file| file.size > 0);
    files.sort_by_key(|file| !file.location.as_ref().ends_with(".parquet"));
    let format: &dyn FileFormat = &ParquetFormat::default();
    schema::of_files(format, state, &store, &files)
        .await
        .map(drop)
}
