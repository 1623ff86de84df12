//! Where the files that Iceberg's metadata names are.

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result};
use object_store::ObjectStoreExt;

use super::metadata::Metadata;
use crate::address::Address;
use crate::lakes::Lakes;
use crate::logged::location;
use skyline_scan::{Location, key_path};

pub(super) fn blame(file: &Address) -> impl Fn(DataFusionError) -> DataFusionError {
    move |error| error.context(format!("Cannot read {file}"))
}

pub(super) async fn fetch(lakes: &Lakes, file: &Address) -> Result<Bytes> {
    let bytes = async { Ok(lakes.store(file)?.get(&file.path).await?.bytes().await?) };
    bytes.await.map_err(blame(file))
}

/// Hadoop tidies the paths of files, but leaves the table's own as the user wrote it.
fn plain(path: &str) -> &str {
    let path = path
        .split_once(':')
        .filter(|(scheme, _)| ["file", "s3", "s3a", "s3n"].contains(scheme))
        .map_or(path, |parts| parts.1);
    path.trim_start_matches("./").trim_start_matches('/')
}

/// Its paths are absolute. So a table that was copied names the files of the original, which may be
/// gone, or be another table's by now.
pub(super) struct Paths {
    table: String,
    /// The folder above that of the metadata file.
    root: Address,
    /// What the metadata calls the table's folder, if that is taken to be `root`.
    logged_root: Option<String>,
}

impl Paths {
    pub fn new(metadata: &Metadata, file: &Address) -> Self {
        let folder = file.parent().filter(|folder| folder.name() == "metadata");
        let root = folder.and_then(|folder| folder.parent());
        let logged_root = format!("{}/", plain(&metadata.location).trim_end_matches('/'));
        Self {
            table: metadata.table_uuid.clone(),
            logged_root: root
                .is_some()
                .then_some(logged_root)
                .filter(|root| root != "/"),
            root: root.unwrap_or_else(|| file.clone()),
        }
    }

    /// The snapshot's first file. If it is not beside the metadata, only the metadata was copied.
    pub async fn fetch_first(&mut self, lakes: &Lakes, path: &str) -> Result<(Address, Bytes)> {
        let beside = self.address(path)?;
        let error = match fetch(lakes, &beside).await {
            Ok(bytes) => return Ok((beside, bytes)),
            Err(error) => error,
        };
        self.logged_root = None;
        let original = self.address(path)?;
        let is_absent = matches!(error.find_root(), DataFusionError::ObjectStore(cause)
            if matches!(**cause, object_store::Error::NotFound { .. }));
        if !is_absent || original == beside {
            return Err(error);
        }
        fetch(lakes, &original).await.map(|bytes| (original, bytes))
    }

    pub fn address(&self, path: &str) -> Result<Address> {
        let Location { store, meta } = self.location(path, 0)?;
        let path = meta.location;
        Ok(Address { store, path })
    }

    /// A path has no escapes, though it looks like a URL.
    pub fn location(&self, path: &str, size: u64) -> Result<Location> {
        let below = self
            .logged_root
            .as_ref()
            .and_then(|root| plain(path).strip_prefix(root));
        let local = path
            .strip_prefix("file:")
            .or(path.starts_with('/').then_some(path));
        let address = match (below, local) {
            (Some(below), _) => self.root.join(below)?,
            (_, Some(local)) => Address::of_url("file:///")?.at(key_path(local)?),
            _ => Address::parse(path)?,
        };
        let address = if address.is_local() {
            address.collapsed()
        } else {
            address
        };
        Ok(location(&self.root, address, size, &self.table))
    }
}
