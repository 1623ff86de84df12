//! Writes an Iceberg table of format version 2 to `s3://lake/t`, with what reading it needs.
//!
//! The table has the columns of [`points::table`](super::points::table) as fields 1 to 4, and is
//! partitioned by field 5, `day`. No file stores that field and no bounds are logged, so a reader
//! can learn a file's day only from its partition.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde_json::{Value, json};

use super::store::Counting;
use super::{encode, layout};

const ROOT: &str = "s3://lake/t";

/// What a file holds, with the numbers that Iceberg gives to each kind.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    Data = 0,
    PositionDeletes = 1,
    EqualityDeletes = 2,
}

/// A file that a commit adds as `data/<name>.parquet`, or as `data/<name>.puffin`.
pub struct File {
    name: String,
    content: Content,
    /// The file's partition, or `None` if it is written under the spec that has no partitions.
    day: Option<usize>,
    /// The field id and the values of each column.
    columns: Vec<(i32, ArrayRef)>,
    /// For a deletion vector, the path of its data file and the vector with its frame.
    vector: Option<(String, Vec<u8>)>,
}

fn data_path(name: &str) -> String {
    format!("{ROOT}/data/{name}.parquet")
}

fn longs(values: &[usize]) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(
        values.iter().map(|&value| value as i64),
    ))
}

impl File {
    pub fn data(name: &str, day: usize, rows: &RecordBatch) -> Self {
        Self {
            name: name.into(),
            content: Content::Data,
            day: Some(day),
            columns: (1..).zip(rows.columns().to_vec()).collect(),
            vector: None,
        }
    }

    /// Deletes the rows with these numbers from the data file `of`.
    pub fn position_deletes(name: &str, day: usize, of: &str, rows: &[usize]) -> Self {
        let paths = Arc::new(StringArray::from(vec![data_path(of); rows.len()]));
        Self {
            name: name.into(),
            content: Content::PositionDeletes,
            day: Some(day),
            columns: vec![(2_147_483_546, paths), (2_147_483_545, longs(rows))],
            vector: None,
        }
    }

    /// Does what [`Self::position_deletes`] does, by a deletion vector.
    #[cfg_attr(not(feature = "delta"), expect(dead_code))]
    pub fn deletion_vector(name: &str, day: usize, of: &str, rows: &[usize]) -> Self {
        Self {
            vector: Some((data_path(of), super::framed_vector(rows.iter().copied()))),
            ..Self::position_deletes(name, day, of, rows)
        }
    }

    /// Deletes the rows with these values of `id` from one day, or else from all days.
    pub fn equality_deletes(name: &str, day: Option<usize>, ids: &[usize]) -> Self {
        Self {
            name: name.into(),
            content: Content::EqualityDeletes,
            day,
            columns: vec![(1, longs(ids))],
            vector: None,
        }
    }

    /// Returns whether the file has deletes, and the id of its partition spec. Files can share a
    /// manifest file only if they agree on both.
    fn manifest_kind(&self) -> (bool, usize) {
        (self.content != Content::Data, self.day.is_none().into())
    }
}

pub struct Table {
    pub store: Arc<Counting>,
    /// The names of fields 1 to 5. A test renames a column by changing its name before a commit.
    pub names: [&'static str; 5],
    /// The entries of the manifest list. A test overwrites the table by clearing them.
    pub manifest_files: Vec<Value>,
    /// The number of commits, which is also the last snapshot's id, schema id and sequence number.
    version: usize,
}

impl Table {
    pub async fn create(files: &[File]) -> Self {
        let mut table = Self {
            store: Arc::default(),
            names: ["id", "a", "b", "c", "day"],
            manifest_files: Vec::new(),
            version: 0,
        };
        table.commit(files).await;
        table
    }

    /// Writes the next snapshot, which has `files` as well as those of `manifest_files`.
    pub async fn commit(&mut self, files: &[File]) {
        self.version += 1;
        for alike in files.chunk_by(|a, b| a.manifest_kind() == b.manifest_kind()) {
            let listed = self.write_manifest_file(alike).await;
            self.manifest_files.push(listed);
        }
        let schema = record(
            "manifest_file",
            [
                ("manifest_path", json!("string")),
                ("manifest_length", json!("long")),
                ("partition_spec_id", json!("int")),
                ("content", json!("int")),
                ("sequence_number", json!("long")),
                ("added_files_count", json!("int")),
            ],
        );
        let version = self.version;
        let list = format!("{ROOT}/metadata/snap-{version}.avro");
        self.save(&list, avro_file(&schema, &self.manifest_files))
            .await;

        let types = ["long", "double", "double", "double", "long"];
        let field = |k: usize| json!({"id": k + 1, "name": self.names[k], "type": types[k], "required": false});
        let fields: Vec<_> = (0..types.len()).map(field).collect();
        let by_day =
            json!({"source-id": 5, "field-id": 1000, "name": "day", "transform": "identity"});
        let total = |content: i32| {
            let listed = self
                .manifest_files
                .iter()
                .filter(|listed| listed["content"] == content);
            let counts = listed.filter_map(|listed| listed["added_files_count"].as_u64());
            counts.sum::<u64>().to_string()
        };
        let summary = json!({"total-data-files": total(0), "total-delete-files": total(1)});
        let metadata = json!({
            "format-version": 2, "location": ROOT,
            "table-uuid": "00000000-0000-4000-8000-000000000001",
            "schemas": [{"type": "struct", "schema-id": version, "fields": fields}],
            "partition-specs": [{"spec-id": 0, "fields": [by_day]}, {"spec-id": 1, "fields": []}],
            "snapshots": [{
                "snapshot-id": version, "sequence-number": version, "manifest-list": list,
                "summary": summary,
            }],
            "refs": {"main": {"snapshot-id": version, "type": "branch"}},
            "current-schema-id": version, "default-spec-id": 0, "current-snapshot-id": version,
        });
        let path = format!("{ROOT}/metadata/v{version}.metadata.json");
        self.save(&path, metadata.to_string().into()).await;
        let hint = format!("{ROOT}/metadata/version-hint.text");
        self.save(&hint, version.to_string().into()).await;
    }

    /// Writes `files` and a manifest file of them, and returns its entry for the manifest list.
    async fn write_manifest_file(&self, files: &[File]) -> Value {
        let mut entries = Vec::new();
        for file in files {
            let (of, vector) = file.vector.clone().unzip();
            let (format, bytes) = match &vector {
                Some(vector) => ("PUFFIN", [b"PFA1", &vector[..], b"PFA1"].concat()),
                None => ("PARQUET", self.parquet(file)),
            };
            let path = data_path(&file.name).replace("parquet", &format.to_lowercase());
            let size = self.save(&path, bytes).await;
            // The entry has no sequence number, so it inherits the one in the manifest list.
            entries.push(json!({"status": 1, "data_file": {
                "content": file.content as i32, "file_path": path, "file_format": format,
                "partition": {"day": file.day}, "record_count": file.columns[0].1.len(),
                "file_size_in_bytes": size,
                "equality_ids": (file.content == Content::EqualityDeletes).then_some([1]),
                "referenced_data_file": of, "content_offset": vector.as_ref().map(|_| 4),
                "content_size_in_bytes": vector.as_ref().map(Vec::len),
            }}));
        }
        let partition = files[0].day.map(|_| ("day", json!(["null", "long"])));
        let data_file = record(
            "r2",
            [
                ("content", json!("int")),
                ("file_path", json!("string")),
                ("file_format", json!("string")),
                ("partition", record("r102", partition)),
                ("record_count", json!("long")),
                ("file_size_in_bytes", json!("long")),
                (
                    "equality_ids",
                    json!(["null", {"type": "array", "items": "int"}]),
                ),
                ("referenced_data_file", json!(["null", "string"])),
                ("content_offset", json!(["null", "long"])),
                ("content_size_in_bytes", json!(["null", "long"])),
            ],
        );
        let schema = record(
            "manifest_entry",
            [
                ("status", json!("int")),
                ("sequence_number", json!(["null", "long"])),
                ("data_file", data_file),
            ],
        );
        let path = format!("{ROOT}/metadata/{}.avro", files[0].name);
        let size = self.save(&path, avro_file(&schema, &entries)).await;
        let (has_deletes, spec) = files[0].manifest_kind();
        json!({
            "manifest_path": path, "manifest_length": size, "partition_spec_id": spec,
            "content": i32::from(has_deletes), "sequence_number": self.version,
            "added_files_count": files.len(),
        })
    }

    /// Encodes a file's columns with their field ids, under the names that the fields have now.
    fn parquet(&self, file: &File) -> Vec<u8> {
        let names = match file.content {
            Content::PositionDeletes => &["file_path", "pos"][..],
            _ => &self.names,
        };
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (name, (id, values)) in names.iter().zip(&file.columns) {
            let id = [(PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string())];
            fields.push(
                Field::new(*name, values.data_type().clone(), false).with_metadata(id.into()),
            );
            columns.push(values.clone());
        }
        let rows = RecordBatch::try_new(Schema::new(fields).into(), columns).unwrap();
        encode(&rows, layout(200, 50))
    }

    /// Saves a file under its URL, and returns its size.
    async fn save(&self, url: &str, bytes: Vec<u8>) -> usize {
        let (key, size) = (url.strip_prefix("s3://lake/").unwrap(), bytes.len());
        self.store.save(key, bytes).await;
        size
    }
}

/// Returns the Avro schema of a record with these names and types of fields.
fn record(name: &str, fields: impl IntoIterator<Item = (&'static str, Value)>) -> Value {
    let field = |(name, kind)| json!({"name": name, "type": kind});
    let fields: Vec<_> = fields.into_iter().map(field).collect();
    json!({"type": "record", "name": name, "fields": fields})
}

/// Encodes an Avro file that has a block for each of `records`, without compression.
fn avro_file(schema: &Value, records: &[Value]) -> Vec<u8> {
    let sync = vec![7; 16];
    let header = [
        long(1),
        sized("avro.schema"),
        sized(schema.to_string()),
        long(0),
    ]
    .concat();
    let block = |record| [long(1), sized(avro(schema, record)), sync.clone()].concat();
    let blocks = records.iter().flat_map(block).collect();
    [b"Obj\x01".to_vec(), header, sync.clone(), blocks].concat()
}

/// Encodes one value. A union must have `null` as the first of two branches, and an array must not
/// be empty.
fn avro(schema: &Value, value: &Value) -> Vec<u8> {
    match (schema, value) {
        (Value::Array(_), Value::Null) => long(0),
        (Value::Array(branches), _) => [long(1), avro(&branches[1], value)].concat(),
        (_, Value::Number(number)) => long(number.as_u64().unwrap() as usize),
        (_, Value::String(text)) => sized(text),
        (_, Value::Array(items)) => {
            let encoded = items.iter().flat_map(|item| avro(&schema["items"], item));
            [long(items.len()), encoded.collect(), long(0)].concat()
        }
        _ => {
            let fields = schema["fields"].as_array().unwrap().iter();
            let encode =
                |field: &Value| avro(&field["type"], &value[field["name"].as_str().unwrap()]);
            fields.flat_map(encode).collect()
        }
    }
}

/// Encodes a number as Avro does: doubled, to make room for a sign, and then seven bits at a time.
fn long(number: usize) -> Vec<u8> {
    let (mut rest, mut bytes) = (2 * number, Vec::new());
    while rest >= 128 {
        bytes.push(rest as u8 | 128);
        rest >>= 7;
    }
    bytes.push(rest as u8);
    bytes
}

/// Prefixes `bytes` with their length.
fn sized(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&long(bytes.as_ref().len()), bytes.as_ref()].concat()
}
