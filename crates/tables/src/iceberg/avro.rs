//! Reads Iceberg's Avro files, the manifest list and the manifest files, as Arrow columns.

use std::borrow::Cow;

use arrow_avro::reader::{ReaderBuilder, read_header_info};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray, StructArray};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, Int32Type, Int64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use serde_json::{Value, json};

use crate::logged::child;

const BATCH_ROWS: usize = 8192;

/// One entry of a map from field ids: the record's row, the field id, and the index of the value.
type MapEntry = (usize, i32, usize);

/// The records of an Avro file, or the records nested in one field of them, with a row for each.
pub(super) struct AvroRecords(pub StructArray);

/// Decodes a whole Avro file. Also returns the value that the file's header has for `key`.
pub(super) fn read(bytes: &[u8], key: &str) -> Result<(AvroRecords, Option<String>)> {
    let bytes = &*without_empty_fields(bytes)?;
    let reader = ReaderBuilder::new()
        .with_batch_size(BATCH_ROWS)
        .build(bytes)?;
    // The reader takes a block that is cut short for the end of the file. A whole file ends with
    // its sync marker.
    if !bytes.ends_with(&reader.avro_header().sync()) {
        return exec_err!("it is cut short");
    }
    let value = reader
        .avro_header()
        .get(key)
        .map(|value| String::from_utf8_lossy(value).into());
    let schema = reader.schema();
    let batches = reader.collect::<Result<Vec<_>, _>>()?;
    Ok((
        AvroRecords(concat_batches(&schema, &batches)?.into()),
        value,
    ))
}

/// Returns the file with a schema in its header that leaves out the fields that take no bytes.
///
/// The reader fails on such a field: a null, or a record without fields, as `partition` is in a
/// table without partitions. Since they take no bytes, the records decode alike without them.
fn without_empty_fields(bytes: &[u8]) -> Result<Cow<'_, [u8]>> {
    fn is_empty(of: &Value) -> bool {
        of == "null" || of["fields"].as_array().is_some_and(Vec::is_empty)
    }
    fn prune(schema: &mut Value) {
        match schema {
            Value::Array(parts) => parts.iter_mut().for_each(prune),
            Value::Object(parts) => parts.values_mut().for_each(prune),
            _ => {}
        }
        let Some(Value::Array(fields)) = schema.get_mut("fields") else {
            return;
        };
        fields.retain(|field| !is_empty(&field["type"]));
        for (nth, field) in fields.iter_mut().enumerate() {
            // A union of empty types stores only the number of its branch, which reads as an int.
            let branches = field["type"].as_array();
            if branches.is_some_and(|branches| branches.iter().all(is_empty)) {
                *field = json!({"name": format!("_{nth}"), "type": "int"});
            }
        }
    }
    let text = read_header_info(bytes).and_then(|header| header.writer_schema());
    let text = text.map_err(ArrowError::from)?.json_string;
    let mut schema: Value = serde_json::from_str(&text).unwrap_or_default();
    let before = schema.clone();
    prune(&mut schema);
    if schema == before {
        return Ok(bytes.into());
    }
    // The new schema is padded with spaces to the old length, so that the header stays valid.
    let (mut patched, shorter) = (bytes.to_vec(), schema.to_string());
    let start = bytes
        .windows(text.len())
        .position(|at| at == text.as_bytes());
    if let Some(start) = start.filter(|_| shorter.len() <= text.len()) {
        patched[start..start + text.len()].fill(b' ');
        patched[start..start + shorter.len()].copy_from_slice(shorter.as_bytes());
    }
    Ok(patched.into())
}

impl AvroRecords {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the field `name` of each record, or `None` if the records have no such field.
    pub fn column(&self, name: &str) -> Option<ArrayRef> {
        child(&self.0, &[name])
    }

    /// Returns the records that are nested in the field `name`.
    pub fn record(&self, name: &str) -> Result<Self> {
        let record = self
            .column(name)
            .and_then(|column| column.as_struct_opt().cloned());
        record
            .map(Self)
            .ok_or_else(|| exec_datafusion_err!("it lacks {name}"))
    }

    /// Returns the field `name` as integers, all NULL if this version of the format lacks the
    /// field.
    pub fn numbers(&self, name: &str) -> Result<Int64Array> {
        Ok(match self.column(name) {
            Some(column) => cast(&column, &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .clone(),
            None => Int64Array::new_null(self.len()),
        })
    }

    /// Returns the field `name` as strings, all NULL if this version of the format lacks the field.
    pub fn texts(&self, name: &str) -> Result<StringArray> {
        Ok(match self.column(name) {
            Some(column) => cast(&column, &DataType::Utf8)?.as_string().clone(),
            None => StringArray::new_null(self.len()),
        })
    }

    /// Returns whether any record has a value in the field `name`.
    pub fn has_any(&self, name: &str) -> bool {
        self.column(name)
            .is_some_and(|column| column.logical_null_count() < column.len())
    }

    /// Reads the field `name` as a map from field ids, which Avro stores as a list of pairs.
    /// Returns the values of all records in one array, and the entries that point into that array.
    pub fn by_id(&self, name: &str) -> Option<(ArrayRef, Vec<MapEntry>)> {
        let column = self.column(name)?;
        let lists = column.as_list_opt::<i32>()?;
        let pairs = lists.values().as_struct_opt()?;
        let ids = pairs
            .column_by_name("key")?
            .as_primitive_opt::<Int32Type>()?;
        let mut places = Vec::with_capacity(ids.len());
        for (record, ends) in lists
            .offsets()
            .windows(2)
            .enumerate()
            .filter(|(n, _)| lists.is_valid(*n))
        {
            places
                .extend((ends[0] as usize..ends[1] as usize).map(|at| (record, ids.value(at), at)));
        }
        Some((pairs.column_by_name("value")?.clone(), places))
    }
}

/// Returns the value in `row`, or `None` if it is NULL.
pub(super) fn at<A: datafusion::arrow::array::ArrayAccessor>(
    column: A,
    row: usize,
) -> Option<A::Item> {
    column.is_valid(row).then(|| column.value(row))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Prefixes `bytes` with their length, as Avro stores them.
    fn sized(bytes: &[u8]) -> Vec<u8> {
        let len = bytes.len() * 2;
        let len = match len < 128 {
            true => vec![len as u8],
            false => vec![len as u8 | 128, (len >> 7) as u8],
        };
        [&len, bytes].concat()
    }

    #[test]
    fn a_partition_without_fields_is_read_past() {
        let empty = json!({"type": "record", "name": "r102", "fields": []});
        let optional = json!(["null", empty]);
        // Two records, with 5 and 6 rows.
        for (partition, block) in [(empty, vec![10, 12]), (optional, vec![2, 10, 0, 12])] {
            let schema = json!({"type": "record", "name": "entry", "fields": [
                {"name": "partition", "type": partition},
                {"name": "rows", "type": "long"},
            ]});
            let (key, schema) = (sized(b"avro.schema"), sized(schema.to_string().as_bytes()));
            let (sync, block) = ([7; 16], sized(&block));
            let file: [&[u8]; 8] = [
                b"Obj\x01\x02",
                &key,
                &schema,
                &[0],
                &sync,
                &[4],
                &block,
                &sync,
            ];
            let (records, _) = read(&file.concat(), "schema").unwrap();
            assert_eq!(records.numbers("rows").unwrap().values(), &[5, 6]);
        }
    }
}
