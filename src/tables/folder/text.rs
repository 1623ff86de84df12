//! CSV, JSON and Arrow files, as a `ListingTable`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::SessionState;
use object_store::ObjectMeta;

use super::partitions;
use super::select::Selection;
use crate::stores::is_hidden;
use crate::tables::address::Address;
use crate::tables::format::Kind;
use crate::tables::lakes::Lakes;
use crate::tables::schema;

pub(super) async fn open(
    lakes: &Lakes,
    address: &Address,
    listed: &[ObjectMeta],
    files: Option<(Kind, Vec<&ObjectMeta>)>,
    state: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let Some((kind, files)) = files else {
        return plan_err!("it has no Parquet, CSV, JSON or Arrow file that is not empty");
    };
    let store = lakes.store(address)?;
    let format = kind.format(state, &store, files[0]).await?;
    let mut schemas = Vec::new();
    for &file in &files {
        let schema = format
            .infer_schema(state, &store, std::slice::from_ref(file))
            .await;
        let schema =
            schema.map_err(|error| error.context(format!("Cannot read {}", file.location)))?;
        schemas.push((&file.location, schema));
    }
    let names = |schema: &Schema| {
        schema
            .fields()
            .iter()
            .map(|f| f.name().clone())
            .collect::<Vec<_>>()
    };
    // CSV is read by position, whatever its header says.
    let differs = |other: &&(_, Arc<Schema>)| names(&other.1) != names(&schemas[0].1);
    if let Some((other, _)) = schemas
        .iter()
        .find(differs)
        .filter(|_| kind.name() == "csv")
    {
        return plan_err!(
            "{other} has other columns than {}, or in another order",
            schemas[0].0
        );
    }

    let suffix = kind.suffix();
    let has_suffix = |file: &&ObjectMeta| {
        let below = address.below(&file.location);
        file.size > 0 && below.ends_with(&suffix) && !below.split('/').any(is_hidden)
    };
    let is_whole_folder = listed.iter().filter(has_suffix).eq(files.iter().copied());
    let (urls, suffix, partitions) = if is_whole_folder {
        let paths: Vec<_> = files
            .iter()
            .map(|file| address.below(&file.location))
            .collect();
        let columns = partitions::columns(&paths, &Selection::All)?.into_iter();
        (
            vec![address.url(true)],
            suffix,
            columns.map(|column| column.0).collect(),
        )
    } else {
        let urls = files
            .iter()
            .map(|file| address.at(file.location.clone()).url(false));
        (urls.collect(), String::new(), Vec::new())
    };
    let schema = schema::merge(&schemas, &partitions)?;
    let stored = Schema::new(&schema.fields()[..schema.fields().len() - partitions.len()]);
    let partition = |field: &Field| (field.name().clone(), field.data_type().clone());
    let options = ListingOptions::new(format)
        .with_file_extension(suffix)
        .with_table_partition_cols(partitions.iter().map(partition).collect());
    let urls = urls
        .into_iter()
        .map(|url| ListingTableUrl::try_new(url, None));
    let config = ListingTableConfig::new_with_multi_paths(urls.collect::<Result<_>>()?)
        .with_listing_options(options)
        .with_schema(Arc::new(stored));
    Ok(Arc::new(ListingTable::try_new(config)?))
}
