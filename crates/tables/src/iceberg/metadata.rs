//! Parses an Iceberg table's `*.metadata.json`. The types here follow the JSON of the
//! specification, and have only the fields that reading needs.

use std::collections::HashMap;

use datafusion::common::{Result, exec_datafusion_err, exec_err, not_impl_err};
use serde::Deserialize;
use serde_json::Value;

use super::container::read_bounded;

/// The highest `format-version` that can be read.
const NEWEST_VERSION: u64 = 3;

/// The content of a metadata file, which describes one version of a table.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Metadata {
    #[serde(default)]
    pub table_uuid: String,
    /// The table's folder as its writer knew it. The table may have been moved since.
    #[serde(default)]
    pub location: String,
    #[serde(default)]
    properties: HashMap<String, Value>,
    /// The schemas that the table has had, the current one among them.
    #[serde(default)]
    pub schemas: Vec<Struct>,
    pub current_schema_id: Option<i32>,
    #[serde(default)]
    partition_specs: Vec<Spec>,
    snapshots: Option<Vec<Snapshot>>,
    pub current_snapshot_id: Option<i64>,
    /// The snapshots that have been the current one, in order.
    pub snapshot_log: Option<Vec<LogEntry>>,
    /// The table's branches and tags, by name. The branch `main` is at the current snapshot.
    pub refs: Option<HashMap<String, Value>>,
    /// The only schema, which format version 1 may have in place of `schemas`.
    pub schema: Option<Struct>,
    /// The only partition spec, which format version 1 may have in place of `partition_specs`.
    partition_spec: Option<Vec<PartitionField>>,
}

/// A schema, or the type of a nested struct.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Struct {
    schema_id: Option<i32>,
    pub fields: Vec<Member>,
}

/// A field of a schema or of a nested struct.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Member {
    /// The id by which files know the field. It stays the same when the field is renamed.
    pub id: i32,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Type,
    /// The field's value in the files that were written before it was added.
    pub initial_default: Option<Value>,
}

/// The type of a field.
#[derive(Deserialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
pub(super) enum Type {
    Primitive(String),
    Struct(Struct),
    List {
        element: Box<Type>,
    },
    Map {
        key: Box<Type>,
        value: Box<Type>,
    },
    /// A type that is not known here. It is accepted so that the other columns can still be read.
    Other(serde::de::IgnoredAny),
}

/// A partition spec: one of the ways in which the table has been partitioned.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Spec {
    spec_id: i32,
    fields: Vec<PartitionField>,
}

/// A field of a partition spec: a transform, such as `day` or `bucket[16]`, of a source column.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct PartitionField {
    /// The field id of the source column. A transform of several columns has none.
    pub source_id: Option<i32>,
    pub transform: String,
    #[serde(default)]
    pub name: String,
}

/// An Iceberg snapshot: the table's files after one commit.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Snapshot {
    pub snapshot_id: i64,
    pub parent_snapshot_id: Option<i64>,
    /// The number of the commit, which is 0 in format version 1.
    #[serde(default)]
    pub sequence_number: i64,
    #[serde(default)]
    pub timestamp_ms: i64,
    /// The id of the schema that was current when the snapshot was written.
    pub schema_id: Option<i32>,
    pub manifest_list: Option<String>,
    /// The paths of the manifest files, which format version 1 may have in place of a manifest
    /// list.
    pub manifests: Option<Vec<String>>,
    /// What the writer noted of the snapshot, such as its `total-data-files`.
    #[serde(default)]
    summary: Value,
    /// The id of the encryption key, which only an encrypted snapshot has.
    key_id: Option<String>,
}

/// The time at which a snapshot became the current one.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct LogEntry {
    pub snapshot_id: i64,
    pub timestamp_ms: i64,
}

impl Snapshot {
    /// Returns a count from the snapshot's summary, if the writer left it there.
    pub fn total(&self, key: &str) -> Option<u64> {
        self.summary[key].as_str()?.parse().ok()
    }
}

impl Metadata {
    /// Parses a metadata file, which may be compressed with gzip.
    pub fn parse(stored: &[u8]) -> Result<Self> {
        let (mut unzipped, mut bytes) = (Vec::new(), stored);
        if bytes.starts_with(&[0x1f, 0x8b]) {
            read_bounded(flate2::read::GzDecoder::new(bytes), &mut unzipped)?;
            bytes = &unzipped;
        }
        // The version is parsed first, so that a newer format is refused by name, and not with a
        // confusing error about its fields.
        #[derive(Deserialize)]
        #[serde(rename_all = "kebab-case")]
        struct Head {
            format_version: u64,
        }
        let invalid = |error| exec_datafusion_err!("it is not Iceberg metadata: {error}");
        let version = serde_json::from_slice::<Head>(bytes)
            .map_err(invalid)?
            .format_version;
        if version > NEWEST_VERSION {
            return not_impl_err!(
                "Iceberg format-version {version} is not supported, only 1 to {NEWEST_VERSION}"
            );
        }
        serde_json::from_slice(bytes).map_err(invalid)
    }

    /// Returns the value of one of the table's properties.
    pub fn property(&self, key: &str) -> Option<&str> {
        self.properties.get(key)?.as_str()
    }

    /// Returns the current schema.
    pub fn schema(&self) -> Result<&Struct> {
        let is_current = |schema: &&Struct| schema.schema_id == self.current_schema_id;
        let found = self
            .schemas
            .iter()
            .find(is_current)
            .or(self.schema.as_ref());
        found.ok_or_else(|| exec_datafusion_err!("its metadata lacks the current schema"))
    }

    /// Returns the fields of the partition spec with this id.
    pub fn spec(&self, id: i32) -> Result<&[PartitionField]> {
        let listed = self.partition_specs.iter().find(|spec| spec.spec_id == id);
        let only = self
            .partition_spec
            .as_ref()
            .filter(|_| self.partition_specs.is_empty());
        let fields = listed.map(|spec| &spec.fields).or(only).map(Vec::as_slice);
        fields.ok_or_else(|| exec_datafusion_err!("the table's metadata lacks partition spec {id}"))
    }

    /// Returns the snapshot with this id, unless it has expired.
    pub fn snapshot_with(&self, id: i64) -> Option<&Snapshot> {
        (self.snapshots.iter().flatten()).find(|snapshot| snapshot.snapshot_id == id)
    }

    /// Returns the current snapshot, or `None` if nothing was ever written to the table.
    pub fn snapshot(&self) -> Result<Option<&Snapshot>> {
        let main = || self.refs.as_ref()?.get("main")?["snapshot-id"].as_i64();
        let current = self.current_snapshot_id.filter(|&id| id != -1);
        let Some(id) = current.or_else(main).filter(|&id| id != -1) else {
            return Ok(None);
        };
        match self.snapshot_with(id) {
            Some(snapshot) if snapshot.key_id.as_ref().is_some_and(|key| !key.is_empty()) => {
                encrypted()
            }
            Some(snapshot) => Ok(Some(snapshot)),
            None => exec_err!("its metadata lacks the current snapshot, {id}"),
        }
    }
}

/// Returns the error that refuses an encrypted table.
pub(super) fn encrypted<T>() -> Result<T> {
    not_impl_err!("Iceberg's table encryption is not supported")
}
