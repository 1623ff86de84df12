//! Merges the schemas of files that differ in column order, added columns or widened types.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use object_store::path::Path;

use skyline_scan::Remark;
use skyline_scan::value_type;

/// Merges `schemas` into the schema of one table. Each schema comes with the path of a file that
/// has it, for error messages.
///
/// Columns are matched by name and keep the order in which they are first seen. All of them become
/// nullable, since a file may lack any. The `partitions` come last.
pub(super) fn merge(schemas: &[(&Path, SchemaRef)], partitions: &[Field]) -> Result<Schema> {
    let mut merged: Vec<Field> = Vec::new();
    for (location, schema) in schemas {
        // Some writers keep a partition column in the files too. The folder's value wins.
        let is_stored = |field: &&FieldRef| partitions.iter().all(|p| p.name() != field.name());
        let before = merged.len();
        for field in schema.fields().iter().filter(is_stored) {
            let Some(known) = merged[..before]
                .iter_mut()
                .find(|known| known.name() == field.name())
            else {
                merged.push(field.as_ref().clone().with_nullable(true));
                continue;
            };
            let (name, old, new) = (field.name(), known.data_type(), field.data_type());
            match widen(old, new) {
                Some(wider) => known.set_data_type(wider),
                None => {
                    return plan_err!(
                        "column {name} is {new} in {location}, but {old} in other files"
                    );
                }
            }
        }
    }
    merged.extend_from_slice(partitions);
    Ok(Schema::new(merged))
}

/// Returns a warning for each column that some file spells with other capitals. The two spellings
/// are separate columns, so the column is NULL in that file.
pub(super) fn respelled(merged: &Schema, schemas: &[(&Path, SchemaRef)]) -> Vec<Remark> {
    let mut remarks = Vec::new();
    for name in merged.fields().iter().map(|field| field.name()) {
        let mut without = schemas
            .iter()
            .filter(|(_, schema)| schema.fields().find(name).is_none());
        let found = without.find_map(|(file, schema)| {
            let mut others = schema.fields().iter().map(|field| field.name());
            Some((
                file,
                others.find(|other| other.to_lowercase() == name.to_lowercase())?,
            ))
        });
        remarks.extend(found.map(|(file, other)| {
            let advice = format!("Write coalesce(\"{name}\", \"{other}\") for both.");
            Remark::warning(
                name,
                format!("is NULL in {file}, which calls it {other}. {advice}"),
            )
        }));
    }
    remarks
}

/// Returns a type for a column that is `a` in some files and `b` in others, or `None` if the two do
/// not mix, as numbers and strings do not.
///
/// The type holds the values of both, except that `DOUBLE` may round and nanoseconds may overflow.
/// `folder::losses` checks Parquet files for large integers and far dates.
fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Duration, LargeList, List, Null, Struct, Time32, Time64, Timestamp};
    if a == b {
        return Some(a.clone());
    }
    let field = |a: &Field, b: &Field| {
        let wider = a
            .clone()
            .with_data_type(widen(a.data_type(), b.data_type())?);
        Some(Arc::new(wider.with_nullable(true)))
    };
    let (a, b) = (value_type(a), value_type(b));
    let both = |family: fn(&DataType) -> bool| family(a) && family(b);
    match (a, b) {
        (Null, other) | (other, Null) => Some(other.clone()),
        (List(a), List(b)) => field(a, b).map(List),
        (List(a) | LargeList(a), List(b) | LargeList(b)) => field(a, b).map(LargeList),
        (Struct(a), Struct(b)) => {
            let added = b.iter().filter(|field| a.find(field.name()).is_none());
            let fields = a.iter().chain(added);
            let fields = fields.map(|ours| field(ours, b.find(ours.name()).map_or(ours, |f| f.1)));
            fields.collect::<Option<_>>().map(Struct)
        }
        (Timestamp(ours, zone), Timestamp(theirs, other)) if zone == other => {
            Some(Timestamp(*ours.max(theirs), zone.clone()))
        }
        (Duration(ours), Duration(theirs)) => Some(Duration(*ours.max(theirs))),
        (Time32(ours) | Time64(ours), Time32(theirs) | Time64(theirs)) => {
            Some(if ours > theirs { a } else { b }.clone())
        }
        _ if a == b => Some(a.clone()),
        _ if both(DataType::is_numeric) && (a.is_floating() || b.is_floating()) => {
            Some(DataType::Float64)
        }
        _ if both(DataType::is_numeric) && (a.is_decimal() || b.is_decimal()) => {
            wider_decimal(a, b)
        }
        _ => {
            let families = [
                DataType::is_numeric,
                DataType::is_string,
                DataType::is_binary,
                DataType::is_temporal,
            ];
            families
                .into_iter()
                .any(both)
                .then(|| comparison_coercion(a, b))?
        }
    }
}

/// Returns the narrowest decimal that holds both types, each a decimal or an integer. DataFusion's
/// own coercion would make an integer of a narrow decimal, and drop its fraction.
fn wider_decimal(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    // `digits` gives the number of digits that a type has before and after the point.
    let digits = |of: &DataType| match *of {
        Decimal32(all, after)
        | Decimal64(all, after)
        | Decimal128(all, after)
        | Decimal256(all, after) => (i16::from(all) - i16::from(after), i16::from(after)),
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        _ => (20, 0),
    };
    let (a, b) = (digits(a), digits(b));
    let (before, after) = (a.0.max(b.0), a.1.max(b.1));
    let scale = after.try_into().ok()?;
    match u8::try_from(before + after).ok()? {
        all @ ..=38 => Some(Decimal128(all, scale)),
        all @ ..=76 => Some(Decimal256(all, scale)),
        _ => None,
    }
}
