//! How a field of a table with a log is known in its files, whatever it is called today.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use serde::{Deserialize, Serialize};

const KEY: &str = "identity";

/// It travels in the field's metadata, so that nested fields have one too.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Identity {
    /// Its Parquet field id.
    pub id: Option<i32>,
    /// Its names, if there is no id or a file has none. `None` if such a file cannot be read.
    pub names: Option<Vec<String>>,
    /// As text, its value in files that were written before it was added.
    pub default: Option<String>,
    /// Why it cannot be read.
    pub refusal: Option<String>,
}

impl Identity {
    pub fn of(field: &Field) -> Self {
        let json = field.metadata().get(KEY);
        (json.and_then(|json| serde_json::from_str(json).ok())).unwrap_or_default()
    }

    pub fn mark(&self, field: Field) -> Field {
        // Only a map with keys that are not strings could fail.
        let json = serde_json::to_string(self).unwrap_or_default();
        field.with_metadata(HashMap::from([(KEY.into(), json)]))
    }

    /// The type as queries see it.
    pub fn strip(data_type: &DataType) -> DataType {
        match data_type {
            DataType::Struct(fields) => DataType::Struct(fields.iter().map(stripped).collect()),
            DataType::List(item) => DataType::List(stripped(item)),
            DataType::Map(entries, sorted) => DataType::Map(stripped(entries), *sorted),
            other => other.clone(),
        }
    }

    pub fn strip_schema(schema: &Schema) -> Schema {
        Schema::new(schema.fields().iter().map(stripped).collect::<Vec<_>>())
    }
}

fn stripped(field: &FieldRef) -> FieldRef {
    let data_type = Identity::strip(field.data_type());
    Arc::new(Field::new(field.name(), data_type, field.is_nullable()))
}
