//! Applies the Arrow schema that a writer has left in a footer, in Base64 and Arrow's IPC format.
//!
//! That schema refines Parquet's types: it alone tells a duration from an integer, or names a time
//! zone. Polars also puts 128-bit integers in it, which Arrow does not have, and on which the
//! `arrow` crate panics. Their leaves are noted as raw, and their widths overwritten with one that
//! the crate knows, so that the other columns keep their types.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::{ARROW_SCHEMA_META_KEY, parquet_to_arrow_schema};
use datafusion::parquet::basic::{ConvertedType, Type};
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::schema::types::{ColumnDescPtr, SchemaDescriptor};

use super::raw::RawType;
use crate::parquet::panics::contained;

/// The key of the Arrow schema in the footer.
pub(super) const KEY: &str = ARROW_SCHEMA_META_KEY;

/// Returns the file's columns as the Arrow schema `hint` refines them, and for each leaf what its
/// bytes mean if it is raw. Fails if `hint` cannot be parsed, or describes other columns.
pub(super) fn apply(
    hint: &str,
    parquet: &SchemaDescriptor,
) -> Result<(Schema, Vec<Option<RawType>>)> {
    let (mut hint, mut raw) = (hint.to_owned(), vec![None; parquet.num_columns()]);
    if parquet.columns().iter().any(is_16_bytes)
        && let Some((narrowed, found)) = narrow_integers(&hint)
        && found.iter().any(Option::is_some)
    {
        let fits = |(raw, leaf): (&Option<_>, _)| raw.is_none() || is_16_bytes(leaf);
        if found.len() != raw.len() || !found.iter().zip(parquet.columns()).all(fits) {
            return exec_err!("the Arrow schema describes other columns");
        }
        (hint, raw) = (narrowed, found);
    }
    let pairs = vec![KeyValue::new(KEY.into(), hint)];
    let parse = || Ok(parquet_to_arrow_schema(parquet, Some(&pairs))?);
    Ok((contained("the Arrow schema", parse)?, raw))
}

/// Returns whether the values of `leaf` are 16 bytes to which Parquet gives no meaning.
fn is_16_bytes(leaf: &ColumnDescPtr) -> bool {
    leaf.physical_type() == Type::FIXED_LEN_BYTE_ARRAY
        && leaf.type_length() == 16
        && leaf.converted_type() == ConvertedType::NONE
        && leaf.logical_type_ref().is_none()
}

/// Returns `hint` with 64-bit integers in place of 128-bit ones, and for each of its leaves the raw
/// type that it had. The `parquet` crate ignores a hint of integers for a leaf of bytes.
fn narrow_integers(hint: &str) -> Option<(String, Vec<Option<RawType>>)> {
    let bytes = BASE64_STANDARD.decode(hint).ok()?;
    // A message starts with four set bytes and its length, except from early writers.
    let start = if bytes.starts_with(&[255; 4]) { 8 } else { 0 };
    let schema = ipc::root_as_message(bytes.get(start..)?)
        .ok()?
        .header_as_schema()?;

    let (mut narrowed, mut raw) = (bytes.clone(), Vec::new());
    let mut pending: Vec<_> = schema.fields()?.iter().rev().collect();
    while let Some(field) = pending.pop() {
        if let Some(children) = field.children().filter(|children| !children.is_empty()) {
            pending.extend(children.iter().rev());
        } else if let Some(int) = field.type_as_int().filter(|int| int.bitWidth() == 128) {
            // The width is a little-endian `i32`, so only its first byte changes.
            let width = int._tab.loc() + usize::from(int._tab.vtable().get(ipc::Int::VT_BITWIDTH));
            narrowed[start + width] = 64;
            raw.push(Some(if int.is_signed() {
                RawType::Int128
            } else {
                RawType::UInt128
            }));
        } else if field.type_type() != ipc::Type::Struct_ {
            raw.push(None);
        }
    }
    Some((BASE64_STANDARD.encode(narrowed), raw))
}
