//! Finds and fetches the files that Iceberg's metadata names, even if the table has been moved.

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result};
use futures::StreamExt;
use object_store::ObjectStoreExt;

use super::metadata::{Metadata, Snapshot};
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

/// Returns a logged folder in the form in which paths are compared with it.
fn normalized_folder(folder: &str) -> &str {
    normalized(folder).trim_end_matches('/')
}

/// Returns the rest of `path` if it is `folder` or lies under it. Both must be normalized, and the
/// empty folder holds everything.
fn below<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    match path.strip_prefix(folder)? {
        rest if rest.is_empty() || folder.is_empty() => Some(rest),
        rest => rest.strip_prefix('/'),
    }
}

/// Returns the folders that may have been moved, each with its new place, if the folder `logged` is
/// now at `found`. They are `logged`, and those above it for as long as the names agree. For
/// `a/t/metadata` at `b/t/metadata`, they are `a/t/metadata`, `a/t` and `a`.
fn possible_moves<'a>(
    logged: &'a str,
    found: &Address,
) -> impl Iterator<Item = (&'a str, Address)> + use<'a> {
    std::iter::successors(Some((logged, found.clone())), |(logged, found)| {
        let (above, name) = logged.rsplit_once('/').unwrap_or(("", logged));
        let parent = found.parent().filter(|_| name == found.name());
        parent.map(|parent| (above, parent))
    })
}

/// Returns whether a listing shows any file under `folder`.
async fn has_files(env: &TableEnv, folder: &Address) -> bool {
    match env.store(folder) {
        Ok(store) => matches!(store.list(Some(&folder.path)).next().await, Some(Ok(_))),
        Err(_) => false,
    }
}

/// Maps the paths in a table's metadata to the places where the files are now.
///
/// Iceberg's paths are absolute. So a table that was copied names the files of the original, which
/// may be gone, or belong to another table by now. So if the metadata file is not where its writer
/// put it, a path under the table's `location` is read from the same place beside that file:
///
/// ```text
/// metadata file found at   /copy/t/metadata/v7.metadata.json
/// its `location`           s3://lake/t
/// a logged path            s3://lake/t/data/a.parquet
/// is read from             /copy/t/data/a.parquet
/// ```
///
/// The properties `write.metadata.path` and `write.data.path` can put a table's folders apart. A
/// folder that does not hold the metadata may then have been moved along or not. It is taken as
/// moved if the place that it would have been moved to has files.
pub(super) struct PathMapper {
    /// The table's UUID, which stands for the version of each of its files in caches.
    table: String,
    /// The metadata file, through whose store all files of its bucket are read.
    file: Address,
    /// The logged folders that were moved, normalized, each with its new place.
    moves: Vec<(String, Address)>,
}

impl PathMapper {
    /// Creates a mapping that takes each path as it is logged, as befits a table in a catalog.
    pub fn unmoved(metadata: &Metadata, file: &Address) -> Self {
        Self {
            table: metadata.table_uuid.clone(),
            file: file.clone(),
            moves: Vec::new(),
        }
    }

    /// Creates the mapping for `snapshot` of `metadata`, which was read from `file`.
    pub async fn new(
        metadata: &Metadata,
        snapshot: Option<&Snapshot>,
        file: &Address,
        env: &TableEnv,
    ) -> Self {
        let mut mapper = Self::unmoved(metadata, file);
        let usual = format!("{}/metadata", metadata.location.trim_end_matches('/'));
        let declared = metadata.property("write.metadata.path").unwrap_or(&usual);
        // The manifest list shows where metadata went even if a catalog chose that folder.
        let list = snapshot.and_then(|snapshot| snapshot.manifest_list.as_ref()?.rsplit_once('/'));
        let written = [declared, list.map_or(declared, |parts| parts.0)];
        let is_at = |logged: &str, found: &Address| {
            let logged = mapper.address(logged.trim_end_matches('/'));
            logged.is_ok_and(|logged| logged == *found)
        };
        let found = file
            .parent()
            .filter(|found| !written.iter().any(|logged| is_at(logged, found)));
        let location = normalized_folder(&metadata.location);
        let Some(found) = found.filter(|_| !location.is_empty()) else {
            return mapper;
        };

        let moves_of = |logged| possible_moves(normalized_folder(logged), &found);
        let whole = written
            .into_iter()
            .flat_map(moves_of)
            .find(|(logged, _)| *logged == location);
        let (logged, place) = whole.unwrap_or_else(|| (normalized_folder(declared), found.clone()));
        mapper.moves.push((logged.into(), place));

        let data = metadata.property("write.data.path").map(normalized_folder);
        for folder in [location, data.unwrap_or(location)] {
            let is_mapped = mapper
                .moves
                .iter()
                .any(|(logged, _)| below(folder, logged).is_some());
            let along = moves_of(declared)
                .find_map(|(logged, place)| place.join(below(folder, logged)?).ok());
            if let Some(place) = along.filter(|_| !is_mapped)
                && has_files(env, &place).await
            {
                mapper.moves.push((folder.into(), place));
            }
        }
        mapper
    }

    /// Fetches the manifest list at `path`, which is the first file of a snapshot to be read.
    ///
    /// If the list is not found at its new place, then only the metadata file was copied. The
    /// mapping is turned off, and this file and all later ones are read from their logged paths.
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
        self.moves.clear();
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
        let mut moves = self.moves.iter();
        let moved =
            moves.find_map(|(logged, place)| Some((place, below(normalized(path), logged)?)));
        let local = path
            .strip_prefix("file:")
            .or(path.starts_with('/').then_some(path));
        let address = match (moved, local) {
            (Some((place, below)), _) => place.join(below)?,
            (_, Some(local)) => Address::of_url("file:///")?.at(key_path(local)?),
            _ => Address::parse(path)?,
        };
        let address = if address.is_local() {
            address.collapsed()
        } else {
            address
        };
        Ok(location(&self.file, address, size, &self.table))
    }
}
