//! Identifies a field of a Delta or Iceberg table in its files, whatever the field is called today.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use serde::{Deserialize, Serialize};

/// The key under which a field's metadata holds its [`FieldIdentity`], as JSON.
const KEY: &str = "identity";

/// How to find a field of a Delta or Iceberg table in a Parquet file, which may have been written
/// before the field was renamed or added.
///
/// The identity is stored in the field's metadata, so that nested fields have one too.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FieldIdentity {
    /// The field's Parquet field id.
    pub id: Option<i32>,
    /// The names to look for if the field has no id, or if a file has no ids. `None` means that
    /// such a file cannot be read.
    pub names: Option<Vec<String>>,
    /// The field's value, as text, in files that were written before the field was added. `None`
    /// means NULL.
    pub default: Option<String>,
    /// The reason why the field cannot be read, if it cannot. Only queries that read it fail.
    pub refusal: Option<String>,
}

impl FieldIdentity {
    /// Returns the identity that [`Self::mark`] stored in `field`, or else the default one.
    pub fn of(field: &Field) -> Self {
        let json = field.metadata().get(KEY);
        (json.and_then(|json| serde_json::from_str(json).ok())).unwrap_or_default()
    }

    /// Returns `field` with this identity in place of all its metadata.
    pub fn mark(&self, field: Field) -> Field {
        // Serializing cannot fail here: only a map with keys that are not strings could.
        let json = serde_json::to_string(self).unwrap_or_default();
        field.with_metadata(HashMap::from([(KEY.into(), json)]))
    }

    /// Returns the type as queries see it, without the identities of its nested fields.
    pub(crate) fn strip(data_type: &DataType) -> DataType {
        match data_type {
            DataType::Struct(fields) => DataType::Struct(fields.iter().map(stripped).collect()),
            DataType::List(item) => DataType::List(stripped(item)),
            DataType::Map(entries, sorted) => DataType::Map(stripped(entries), *sorted),
            other => other.clone(),
        }
    }

    /// Returns the schema as queries see it, without any identities.
    pub(crate) fn strip_schema(schema: &Schema) -> Schema {
        Schema::new(schema.fields().iter().map(stripped).collect::<Vec<_>>())
    }
}

fn stripped(field: &FieldRef) -> FieldRef {
    let data_type = FieldIdentity::strip(field.data_type());
    Arc::new(Field::new(field.name(), data_type, field.is_nullable()))
}
