//! Opens the metadata file that a catalog names. A catalog may also send the file's `content`, which
//! saves fetching it.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::metadata::Metadata;
use super::{IcebergSource, paths, schema};
use crate::address::Address;
use crate::env::TableEnv;
use crate::provider::ManifestSource;
use skyline_scan::Manifest;

async fn fetched(file: &Address, content: Option<Bytes>, env: &TableEnv) -> Result<Bytes> {
    match content {
        Some(content) => Ok(content),
        None => paths::fetch(env, file).await,
    }
}

/// Returns the source of the table as `file` describes it.
pub(crate) async fn source(
    file: Address,
    content: Option<Bytes>,
    env: &Arc<TableEnv>,
) -> Result<Arc<dyn ManifestSource>> {
    Ok(Arc::new(IcebergSource {
        env: env.clone(),
        cataloged: Some(fetched(&file, content, env).await?),
        address: file,
        as_of: None,
    }))
}

/// Returns the table's columns, without reading its manifest files.
pub(crate) async fn columns(
    file: &Address,
    content: Option<Bytes>,
    env: &TableEnv,
) -> Result<SchemaRef> {
    let metadata =
        Metadata::parse(&fetched(file, content, env).await?).map_err(paths::name_file(file))?;
    Ok(Manifest::logged(schema::current(&metadata)?, Vec::new(), Vec::new()).schema)
}
