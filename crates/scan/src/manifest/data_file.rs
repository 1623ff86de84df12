//! One file of a manifest: where it is, and what deletes its rows.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::ObjectMeta;
use object_store::path::{Path, PathPart};
use serde::{Deserialize, Serialize};

/// One file of a table's rows, as a [`Manifest`](crate::Manifest) lists it.
#[derive(Clone, Debug)]
pub struct DataFile {
    /// Where the file is, and which version of it the table has.
    pub location: Location,
    /// The number of rows in the file, deleted rows included. If the number is unknown, a scan
    /// reads the file's footer before it reads any rows.
    pub rows: Option<u64>,
    /// The deletes that apply to the file, if there are any.
    pub deletes: Option<Deletes>,
    /// How to read the file, if it is not Parquet. This crate only carries the value along.
    pub reading: Option<Arc<dyn Any + Send + Sync>>,
}

impl DataFile {
    /// Describes a Parquet file that has no deleted rows.
    pub fn new(location: Location, rows: Option<u64>) -> Self {
        Self {
            location,
            rows,
            deletes: None,
            reading: None,
        }
    }

    /// Returns [`Self::reading`], if there is one of this type.
    pub fn reading_as<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.reading.clone()?.downcast().ok()
    }

    /// Returns the number of deleted rows, or `None` if only reading the deletes shows it.
    pub(crate) fn deleted_rows(&self) -> Option<u64> {
        let Some(deletes) = &self.deletes else {
            return Some(0);
        };
        // Several deletes may name the same row, so their counts cannot be added up.
        match deletes.all.as_slice() {
            [only] => only.rows(),
            _ => None,
        }
    }
}

/// Everything that deletes rows from one data file of a Delta or Iceberg table.
#[derive(Clone, Debug)]
pub struct Deletes {
    /// The data file's path, as [`Delete::Positions`] files spell it.
    pub name: String,
    /// The deletes, each of which may be shared with other data files.
    pub all: Vec<Arc<Delete>>,
}

/// One record of deleted rows.
#[derive(Debug, Serialize, Deserialize)]
pub enum Delete {
    /// A deletion vector: a bitmap of row numbers, stored in a file with a length and a checksum.
    /// Delta and Iceberg store it alike.
    Vector {
        /// The file that holds the vector, perhaps among others.
        file: Location,
        /// The offset in bytes at which the vector starts in that file.
        offset: u64,
        /// The vector's size in bytes, with its length and checksum.
        len: u64,
        /// The number of rows that the vector deletes.
        rows: u64,
    },
    /// A deletion vector that is stored in the table's log itself.
    Inline {
        /// The serialized bitmap, without a length or a checksum.
        bitmap: Vec<u8>,
        /// The number of rows that the bitmap deletes.
        rows: u64,
    },
    /// An Iceberg position delete file: a Parquet file of data files' paths and row numbers.
    Positions(Location),
    /// An Iceberg equality delete file, which deletes the rows that have certain key values.
    Equality {
        /// The Parquet file that lists the deleted values.
        file: Location,
        /// The columns to compare, as indices among the [`keys`](crate::Manifest::keys) of the
        /// manifest.
        keys: Vec<usize>,
    },
}

impl Delete {
    /// Returns the number of rows that this delete removes, if the table's log gives it.
    fn rows(&self) -> Option<u64> {
        match self {
            Self::Vector { rows, .. } | Self::Inline { rows, .. } => Some(*rows),
            Self::Positions(_) | Self::Equality { .. } => None,
        }
    }
}

/// One version of one file in an object store.
///
/// Serializing keeps only what [`Self::logged`] takes, so it suits only files that a log names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "SerializedLocation", try_from = "SerializedLocation")]
pub struct Location {
    /// The URL of the store, such as `s3://bucket`.
    pub store: Arc<ObjectStoreUrl>,
    /// The file's key in the store, its size, and what identifies its version.
    pub meta: ObjectMeta,
}

impl Location {
    /// Describes a file that the log of a Delta or Iceberg table names.
    ///
    /// Such files never change, but a table may be made anew in the same place. So `table`, which
    /// identifies the table, stands for the file's version.
    pub fn logged(store: Arc<ObjectStoreUrl>, location: Path, size: u64, table: &str) -> Self {
        let meta = ObjectMeta {
            location,
            last_modified: Default::default(),
            size,
            e_tag: None,
            version: Some(table.to_owned()),
        };
        Self { store, meta }
    }

    /// Returns whether [`Self::logged`] made this location.
    pub(crate) fn is_logged(&self) -> bool {
        self.meta.version.is_some() && self.meta.last_modified.timestamp() == 0
    }

    /// Returns whether the file is anywhere but in the local file system.
    pub(crate) fn is_remote(&self) -> bool {
        !self.store.as_str().starts_with("file:")
    }
}

/// The serialized form of a logged file's [`Location`]: its store, key, size and table.
#[derive(Serialize, Deserialize)]
struct SerializedLocation(String, String, u64, String);

impl From<Location> for SerializedLocation {
    fn from(Location { store, meta }: Location) -> Self {
        let table = meta.version.unwrap_or_default();
        Self(store.to_string(), meta.location.into(), meta.size, table)
    }
}

impl TryFrom<SerializedLocation> for Location {
    type Error = datafusion::common::DataFusionError;

    fn try_from(SerializedLocation(store, key, size, table): SerializedLocation) -> Result<Self> {
        let store = Arc::new(ObjectStoreUrl::parse(store)?);
        Ok(Self::logged(store, key_path(&key)?, size, &table))
    }
}

/// Returns the path of exactly this key of an object store. Unlike `Path::parse`, this function
/// accepts a key with `//`, since a bucket may have one.
pub fn key_path(key: &str) -> object_store::Result<Path> {
    if !key.contains("//") {
        return Ok(Path::parse(key)?);
    }
    let mut path = Path::ROOT;
    for part in key.trim_matches('/').split('/') {
        let bad = |source| object_store::path::Error::BadSegment {
            path: key.into(),
            source,
        };
        path = path.join(PathPart::parse(part).map_err(bad)?);
    }
    Ok(path)
}

/// Returns an object's ETag in a form that can be compared: without quotes, and `None` if empty.
/// Some stores quote the tag in one kind of response only, and some list an empty tag.
pub fn e_tag(meta: &ObjectMeta) -> Option<&str> {
    Some(meta.e_tag.as_ref()?.trim_matches('"')).filter(|tag| !tag.is_empty())
}
