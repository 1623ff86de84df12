//! Reads Iceberg's Avro files, the manifest list and the manifest files, as Arrow columns.

use arrow_avro::reader::{ReaderBuilder, read_header_info};
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray, StructArray,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type, Int64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use serde_json::{Value, json};

use super::container::{Blocks, header_value};
use super::schema::MOST_FIXED_BYTES;
use crate::logged::child;

/// One entry of a map from field ids: the record's row, the field id, and the index of the value.
type MapEntry = (usize, i32, usize);

/// The records of an Avro file, or the records nested in one field of them, with a row for each.
pub(super) struct AvroRecords(pub StructArray);

/// Decodes a whole Avro file. Also returns the value that the file's header has for `key`.
pub(super) fn read(bytes: &[u8], key: &str) -> Result<(AvroRecords, Option<String>)> {
    let header = read_header_info(bytes).map_err(ArrowError::from)?;
    let blocks = Blocks::read(bytes, &header)?;
    let schema = header.writer_schema().map_err(ArrowError::from)?;
    let mut schema: Value = serde_json::from_str(&schema.json_string)
        .map_err(|error| exec_datafusion_err!("its Avro schema is invalid: {error}"))?;
    make_decodable(&mut schema)?;

    let header = &bytes[..header.header_len() as usize];
    let is_from_java = header_value(header, "iceberg.schema").is_some();
    let prefixed = is_from_java.then(|| decode_with_prefixed_fixed(&blocks, schema.clone()));
    let records = match prefixed.flatten() {
        Some(records) => records,
        None => decode(&blocks, &schema)?,
    };
    Ok((AvroRecords(records), header_value(header, key)))
}

/// Decodes all records of `blocks`, and fails unless they are as many as the blocks claim.
fn decode(blocks: &Blocks, schema: &Value) -> Result<StructArray> {
    let file = blocks.as_one_block(&schema.to_string());
    let builder = ReaderBuilder::new().with_batch_size(blocks.count.max(1));
    let mut reader = builder.build(file.as_slice())?;
    let records = reader.next().transpose()?;
    let records = records.unwrap_or_else(|| RecordBatch::new_empty(reader.schema()));
    if records.num_rows() != blocks.count || reader.next().is_some() {
        return exec_err!("it is damaged: its blocks do not have as many records as they claim");
    }
    Ok(records.into())
}

/// Decodes a manifest file in which each partition value of the type `fixed` comes after its
/// length. Returns `None` if the file has no such partition field, or is not written that way.
///
/// Avro stores a `fixed` without a length, but Iceberg's Java library, as of 1.12, writes one. That
/// form must be tried first, since it often decodes in the proper way too, to wrong values:
///
/// ```text
/// bytes              04 CF CD 02
/// as written         the length 2, the value CF CD, and a record_count of 1
/// as Avro reads it   the value 04 CF, and a record_count of -167
/// ```
fn decode_with_prefixed_fixed(blocks: &Blocks, mut schema: Value) -> Option<StructArray> {
    let mut record = &mut schema;
    for name in ["data_file", "partition"] {
        let mut fields = record.get_mut("fields")?.as_array_mut()?.iter_mut();
        record = fields
            .find(|field| field["name"] == name)?
            .get_mut("type")?;
    }
    let mut lengths = Vec::new();
    for field in record.get_mut("fields")?.as_array_mut()? {
        // The type is a union with null. Only its first use defines `fixed_2`, and others name it.
        let of = &field["type"][1];
        let name = of.as_str().or(of["name"].as_str()).unwrap_or_default();
        if let Some(Ok(len)) = name.strip_prefix("fixed_").map(str::parse::<usize>) {
            lengths.push((field["name"].as_str()?.to_owned(), len));
            field["type"][1] = "bytes".into();
        }
    }
    if lengths.is_empty() {
        return None;
    }
    let records = decode(blocks, &schema).ok()?;
    for (name, len) in lengths {
        let values = child(&records, &["data_file", "partition", &name])?;
        let mut values = values.as_binary_opt::<i32>()?.iter().flatten();
        if values.any(|value| value.len() != len) {
            return None;
        }
    }
    Some(records)
}

/// Leaves the fields that take no bytes out of an Avro schema, at any depth. Fails for a type of
/// which a few bytes could stand for gigabytes, since Iceberg's files have no such type.
///
/// The reader fails on a field without bytes: a null, or a record without fields, as `partition` is
/// in a table without partitions. The records decode alike without such fields.
fn make_decodable(schema: &mut Value) -> Result<()> {
    fn is_empty(of: &Value) -> bool {
        of == "null" || of["type"] == "null" || of["fields"].as_array().is_some_and(Vec::is_empty)
    }
    match schema {
        Value::Array(parts) => parts.iter_mut().try_for_each(make_decodable)?,
        Value::Object(parts) => parts.values_mut().try_for_each(make_decodable)?,
        _ => {}
    }
    if is_empty(&schema["items"]) || schema["size"].as_u64() > Some(MOST_FIXED_BYTES.into()) {
        return exec_err!("its Avro schema is not that of an Iceberg file");
    }
    let Some(Value::Array(fields)) = schema.get_mut("fields") else {
        return Ok(());
    };
    fields.retain(|field| !is_empty(&field["type"]));
    for (nth, field) in fields.iter_mut().enumerate() {
        // A union of empty types stores only the number of its branch, which reads as an int.
        let branches = field["type"].as_array();
        if branches.is_some_and(|branches| branches.iter().all(is_empty)) {
            *field = json!({"name": format!("_{nth}"), "type": "int"});
        }
    }
    Ok(())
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

    /// Returns whether any record names the key of an encrypted file. Some writers leave that field
    /// empty, and not NULL, for a plain file.
    pub fn has_encryption_key(&self) -> bool {
        let keys = self.column("key_metadata");
        let keys = keys.as_ref().and_then(|keys| keys.as_binary_opt::<i32>());
        keys.is_some_and(|keys| keys.iter().flatten().any(|key| !key.is_empty()))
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
