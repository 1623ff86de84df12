//! What a `*.metadata.json` says.

use std::collections::HashMap;

use datafusion::common::{Result, exec_datafusion_err, exec_err, not_impl_err};
use serde::Deserialize;
use serde_json::Value;

const NEWEST_VERSION: u64 = 3;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Metadata {
    #[serde(default)]
    pub table_uuid: String,
    #[serde(default)]
    pub location: String,
    #[serde(default)]
    pub properties: HashMap<String, Value>,
    #[serde(default)]
    pub schemas: Vec<Struct>,
    current_schema_id: Option<i32>,
    #[serde(default)]
    partition_specs: Vec<Spec>,
    snapshots: Option<Vec<Snapshot>>,
    current_snapshot_id: Option<i64>,
    /// Version 1 may have only these two in the place of the lists.
    schema: Option<Struct>,
    partition_spec: Option<Vec<PartitionField>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Struct {
    schema_id: Option<i32>,
    pub fields: Vec<Member>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Member {
    pub id: i32,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Type,
    pub initial_default: Option<Value>,
}

#[derive(Deserialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
pub(super) enum Type {
    Primitive(String),
    Struct(Struct),
    List { element: Box<Type> },
    Map { key: Box<Type>, value: Box<Type> },
    Other(serde::de::IgnoredAny),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Spec {
    spec_id: i32,
    fields: Vec<PartitionField>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct PartitionField {
    /// A transform of several columns has none.
    pub source_id: Option<i32>,
    pub transform: String,
    #[serde(default)]
    pub name: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Snapshot {
    snapshot_id: i64,
    pub manifest_list: Option<String>,
    /// In version 1, in the place of the list.
    #[serde(default)]
    pub manifests: Vec<String>,
    key_id: Option<String>,
}

impl Metadata {
    pub fn parse(stored: &[u8]) -> Result<Self> {
        let (mut unzipped, mut bytes) = (Vec::new(), stored);
        if bytes.starts_with(&[0x1f, 0x8b]) {
            std::io::Read::read_to_end(&mut flate2::read::GzDecoder::new(bytes), &mut unzipped)?;
            bytes = &unzipped;
        }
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

    pub fn schema(&self) -> Result<&Struct> {
        let is_current = |schema: &&Struct| schema.schema_id == self.current_schema_id;
        let found = self
            .schemas
            .iter()
            .find(is_current)
            .or(self.schema.as_ref());
        found.ok_or_else(|| exec_datafusion_err!("its metadata lacks the current schema"))
    }

    pub fn spec(&self, id: i32) -> Result<&[PartitionField]> {
        let listed = self.partition_specs.iter().find(|spec| spec.spec_id == id);
        let only = self
            .partition_spec
            .as_ref()
            .filter(|_| self.partition_specs.is_empty());
        let fields = listed.map(|spec| &spec.fields).or(only).map(Vec::as_slice);
        fields.ok_or_else(|| exec_datafusion_err!("the table's metadata lacks partition spec {id}"))
    }

    /// `None` if nothing was ever written.
    pub fn snapshot(&self) -> Result<Option<&Snapshot>> {
        let Some(id) = self.current_snapshot_id.filter(|&id| id != -1) else {
            return Ok(None);
        };
        match self
            .snapshots
            .iter()
            .flatten()
            .find(|snapshot| snapshot.snapshot_id == id)
        {
            Some(snapshot) if snapshot.key_id.is_some() => encrypted(),
            Some(snapshot) => Ok(Some(snapshot)),
            None => exec_err!("its metadata lacks the current snapshot, {id}"),
        }
    }
}

pub(super) fn encrypted<T>() -> Result<T> {
    not_impl_err!("Iceberg's table encryption is not supported")
}
