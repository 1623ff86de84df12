//! Finds and fetches the files that Iceberg's metadata names, even if the table has been moved.

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result};
use object_store::ObjectStoreExt;

use super::metadata::Metadata;
use crate::address::Address;
use crate::env::TableEnv;
use crate::logged::location;
use skyline_scan::{Location, key_path};

/// Returns a function that adds the name of `file` to an error.
pub(super) fn name_file(file: &Address) -> impl Fn(DataFusionError) -> DataFusionError {
    move |error| error.context(format!("Cannot read {file}"))
}

/// Reads the whole of `file`.
pub(super) async fn fetch(env: &TableEnv, file: &Address) -> Result<Bytes> {
    let bytes = async { Ok(env.store(file)?.get(&file.path).await?.bytes().await?) };
    bytes.await.map_err(name_file(file))
}

/// Strips a local or S3 scheme, and any leading `./` or slashes, so that two spellings of a path
/// compare equal. Hadoop normalizes the paths of files, but leaves the table's own as the user
/// wrote it.
fn normalized(path: &str) -> &str {
    let path = path
        .split_once(':')
        .filter(|(scheme, _)| ["file", "s3", "s3a", "s3n"].contains(scheme))
        .map_or(path, |parts| parts.1);
    path.trim_start_matches("./").trim_start_matches('/')
}

/// Maps the paths in a table's metadata to the places where the files are now.
///
/// Iceberg's paths are absolute. So a table that was copied names the files of the original, which
/// may be gone, or belong to another table by now. A path under the logged folder is therefore read
/// from the folder in which the metadata was found:
///
/// ```text
/// metadata file found at   /copy/t/metadata/v7.metadata.json
/// its `location`           s3://lake/t
/// a logged path            s3://lake/t/data/a.parquet
/// is read from             /copy/t/data/a.parquet
/// ```
pub(super) struct PathMapper {
    /// The table's UUID, which stands for the version of each of its files in caches.
    table: String,
    /// The table's folder, which holds `metadata/`. If the metadata file is not in such a folder,
    /// this is the file itself, and serves only to name the store.
    root: Address,
    /// The prefix of logged paths that is replaced by `root`. It is `None` if paths are taken as
    /// they are.
    logged_root: Option<String>,
}

impl PathMapper {
    /// Creates the mapping for `metadata`, which was read from `file`.
    pub fn new(metadata: &Metadata, file: &Address) -> Self {
        let folder = file.parent().filter(|folder| folder.name() == "metadata");
        let root = folder.and_then(|folder| folder.parent());
        let logged_root = format!("{}/", normalized(&metadata.location).trim_end_matches('/'));
        Self {
            table: metadata.table_uuid.clone(),
            logged_root: root
                .is_some()
                .then_some(logged_root)
                .filter(|root| root != "/"),
            root: root.unwrap_or_else(|| file.clone()),
        }
    }

    /// Fetches the manifest list at `path`, which is the first file of a snapshot to be read.
    ///
    /// If the list is not found under `root`, then only the metadata file was copied. The mapping
    /// is turned off, and this file and all later ones are read from their logged paths.
    pub async fn fetch_manifest_list(
        &mut self,
        env: &TableEnv,
        path: &str,
    ) -> Result<(Address, Bytes)> {
        let beside = self.address(path)?;
        let error = match fetch(env, &beside).await {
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
        fetch(env, &original).await.map(|bytes| (original, bytes))
    }

    /// Returns the address from which the logged `path` is read.
    pub fn address(&self, path: &str) -> Result<Address> {
        let Location { store, meta } = self.location(path, 0)?;
        let path = meta.location;
        Ok(Address { store, path })
    }

    /// Returns the location from which the logged `path`, a file of `size` bytes, is read. A logged
    /// path has no percent escapes, though it looks like a URL.
    pub fn location(&self, path: &str, size: u64) -> Result<Location> {
        let below = self
            .logged_root
            .as_ref()
            .and_then(|root| normalized(path).strip_prefix(root));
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
