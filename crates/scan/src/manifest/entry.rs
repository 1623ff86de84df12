//! One file of a manifest, and what deletes its rows.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::ObjectMeta;
use object_store::path::{Path, PathPart};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct DataFile {
    pub location: Location,
    /// Deleted ones included. If it is not known, the footer is read before all else.
    pub rows: Option<u64>,
    pub deletes: Option<Deletes>,
    /// How to read a file that is not Parquet. This crate only carries the value along.
    pub reading: Option<Arc<dyn Any + Send + Sync>>,
}

impl DataFile {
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

    /// `None` if only reading shows it.
    pub fn deleted_rows(&self) -> Option<u64> {
        let Some(deletes) = &self.deletes else {
            return Some(0);
        };
        match deletes.all.as_slice() {
            [only] => only.rows(),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Deletes {
    /// The data file's path, as files of positions spell it.
    pub name: String,
    pub all: Vec<Arc<Delete>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Delete {
    /// A bitmap of rows with a length and a checksum. Delta and Iceberg store it alike.
    Vector {
        file: Location,
        offset: u64,
        len: u64,
        rows: u64,
    },
    /// The bare bitmap, from the log itself.
    Inline { bitmap: Vec<u8>, rows: u64 },
    /// A Parquet file of paths and row numbers.
    Positions(Location),
    /// A Parquet file of values of these of the manifest's keys.
    Equality { file: Location, keys: Vec<usize> },
}

impl Delete {
    fn rows(&self) -> Option<u64> {
        match self {
            Self::Vector { rows, .. } | Self::Inline { rows, .. } => Some(*rows),
            Self::Positions(_) | Self::Equality { .. } => None,
        }
    }
}

/// One version of one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Spelled", try_from = "Spelled")]
pub struct Location {
    pub store: Arc<ObjectStoreUrl>,
    pub meta: ObjectMeta,
}

impl Location {
    /// A file that a log names. Such files never change, but a table may be made anew in the same
    /// place, so `table` stands for the version.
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

    pub fn is_remote(&self) -> bool {
        !self.store.as_str().starts_with("file:")
    }
}

/// The store, key, size and table of a logged file.
#[derive(Serialize, Deserialize)]
struct Spelled(String, String, u64, String);

impl From<Location> for Spelled {
    fn from(Location { store, meta }: Location) -> Self {
        let table = meta.version.unwrap_or_default();
        Self(store.to_string(), meta.location.into(), meta.size, table)
    }
}

impl TryFrom<Spelled> for Location {
    type Error = datafusion::common::DataFusionError;

    fn try_from(Spelled(store, key, size, table): Spelled) -> Result<Self> {
        let store = Arc::new(ObjectStoreUrl::parse(store)?);
        Ok(Self::logged(store, key_path(&key)?, size, &table))
    }
}

/// The path of just this key. `Path::parse` refuses a key with `//`, though a bucket may have one.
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

/// Some stores quote a tag in one kind of response only, and some list an empty one.
pub fn e_tag(meta: &ObjectMeta) -> Option<&str> {
    Some(meta.e_tag.as_ref()?.trim_matches('"')).filter(|tag| !tag.is_empty())
}
