//! Writes Delta logs by the letter of the protocol, so that a test can put anything into one.

use datafusion::arrow::array::RecordBatch;
use serde_json::{Value, json};

use super::{encode, framed_vector, layout};

#[derive(Default)]
pub struct Commit {
    actions: Vec<Value>,
    files: Vec<(String, Vec<u8>)>,
}

pub const POINTS: [(&str, &str); 4] = [
    ("id", "long"),
    ("a", "double"),
    ("b", "double"),
    ("c", "double"),
];
/// A UUID of zeros, in Z85.
const VECTOR_ID: &str = "00000000000000000000";

pub fn field(name: &str, kind: impl Into<Value>, metadata: Value) -> Value {
    json!({"name": name, "type": kind.into(), "nullable": true, "metadata": metadata})
}

impl Commit {
    /// The first of a table.
    pub fn create(columns: &[(&str, &str)], partitions: &[&str]) -> Self {
        let fields = columns
            .iter()
            .map(|&(name, kind)| field(name, kind, json!({})));
        Self::default().features(&["deletionVectors"]).schema(
            fields.collect(),
            partitions,
            json!({}),
        )
    }

    pub fn features(mut self, features: &[&str]) -> Self {
        self.actions.push(json!({"protocol": {
            "minReaderVersion": 3, "minWriterVersion": 7,
            "readerFeatures": features, "writerFeatures": features,
        }}));
        self
    }

    pub fn schema(mut self, fields: Vec<Value>, partitions: &[&str], configuration: Value) -> Self {
        self.actions.push(json!({"metaData": {
            "id": "00000000-0000-4000-8000-000000000001",
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json!({"type": "struct", "fields": fields}).to_string(),
            "partitionColumns": partitions, "configuration": configuration, "createdTime": 0,
        }}));
        self
    }

    /// `more` has further keys of the action. Its `stats` are given the number of rows if they lack it.
    pub fn add(mut self, key: &str, rows: &RecordBatch, mut more: Value) -> Self {
        let bytes = encode(rows, layout(1000, 100));
        let mut action = json!({
            "path": key.replace('%', "%25").replace(' ', "%20"), "size": bytes.len(),
            "partitionValues": {}, "modificationTime": 1, "dataChange": true,
        });
        if !more["stats"].is_string() {
            if more["stats"]["numRecords"].is_null() {
                more["stats"]["numRecords"] = rows.num_rows().into();
            }
            more["stats"] = more["stats"].to_string().into();
        }
        action
            .as_object_mut()
            .unwrap()
            .append(more.as_object_mut().unwrap());
        self.actions.push(json!({"add": action}));
        self.files.push((key.into(), bytes));
        self
    }

    /// Deletes rows of the file that was added last.
    pub fn delete(mut self, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows = Vec::from_iter(rows);
        let vector = framed_vector(rows.iter().copied());
        let prefix = format!("v{}", self.files.len());
        self.actions.last_mut().unwrap()["add"]["deletionVector"] = json!({
            "storageType": "u", "pathOrInlineDv": format!("{prefix}{VECTOR_ID}"),
            "offset": 1, "sizeInBytes": vector.len() - 8, "cardinality": rows.len(),
        });
        let key = format!("{prefix}/deletion_vector_00000000-0000-0000-0000-000000000000.bin");
        self.files.push((key, [vec![1], vector].concat()));
        self
    }

    pub fn remove(mut self, key: &str) -> Self {
        self.actions
            .push(json!({"remove": {"path": key, "dataChange": true}}));
        self
    }

    /// The keys below the table's folder with their bytes, the commit's own last.
    pub fn files(mut self, version: usize) -> Vec<(String, Vec<u8>)> {
        let lines: Vec<_> = self.actions.iter().map(Value::to_string).collect();
        self.files.push((
            format!("_delta_log/{version:020}.json"),
            lines.join("\n").into(),
        ));
        self.files
    }
}
