//! Matches the columns that a catalog declares with those that the files have.
//!
//! A declared name is in lower case, and stands for a file's column in any case. A file's values
//! are converted to the declared type only if that keeps their meaning. Otherwise the column is
//! refused, since a cast would turn the price 9.99 into 9.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::Result;
use object_store::path::Path;

use super::survey::SchemaGroup;
use skyline_scan::{Bounds, ColumnStats, FieldIdentity, value_type};

/// A field as some files have it, with the path of one of those files.
type Stored<'a> = (&'a Path, &'a Field);

/// Returns the `declared` column with the identity by which files know it, and its bounds in the
/// files of `groups`.
pub(super) fn column(
    declared: &Field,
    groups: &[SchemaGroup],
) -> Result<(Field, Option<ColumnStats>)> {
    let parents: Vec<_> = groups
        .iter()
        .map(|g| (first_path(g), g.schema.fields()))
        .collect();
    let field = member(declared, &parents);
    let data_type = declared.data_type();
    if data_type.is_nested() || FieldIdentity::of(&field).refusal.is_some() {
        return Ok((field, None));
    }
    let bounds = |group: &SchemaGroup| {
        let index = group
            .schema
            .fields()
            .iter()
            .position(|f| is_named(f, declared));
        match index.and_then(|index| group.bounds[index].as_ref()) {
            Some(bounds) => bounds.cast(data_type),
            None => Ok(Bounds::unknown(data_type, group.files.len())),
        }
    };
    let parts = groups.iter().map(bounds).collect::<Result<Vec<_>>>()?;
    Ok((
        field,
        Some(ColumnStats::bounded(Bounds::concat(&parts, data_type)?)),
    ))
}

fn first_path(group: &SchemaGroup) -> &Path {
    &group.files[0].location.meta.location
}

fn is_named(stored: &Field, declared: &Field) -> bool {
    stored.name().to_lowercase() == *declared.name()
}

/// Returns `declared`, which is a column or a field of a struct, with its identity. `parents` are
/// the fields among which each kind of file may have it.
fn member(declared: &Field, parents: &[(&Path, &Fields)]) -> Field {
    let mut identity = FieldIdentity::of(declared);
    let (mut names, mut stored) = (vec![declared.name().clone()], Vec::new());
    for &(file, fields) in parents {
        let mut found = fields.iter().filter(|field| is_named(field, declared));
        let Some(field) = found.next() else {
            continue;
        };
        if let Some(other) = found.next() {
            let (first, second) = (field.name(), other.name());
            identity.refusal = Some(format!("{file} has both {first} and {second}"));
        }
        if !names.contains(field.name()) {
            names.push(field.name().clone());
        }
        stored.push((file, field.as_ref()));
    }
    identity.names = Some(names);
    let data_type = conformed(declared.data_type(), &stored).unwrap_or_else(|refusal| {
        identity.refusal.get_or_insert(refusal);
        declared.data_type().clone()
    });
    identity.mark(declared.clone().with_data_type(data_type))
}

/// Returns the `declared` type with an identity in each field of its structs, or the reason why one
/// of the `stored` fields cannot be read as that type.
fn conformed(declared: &DataType, stored: &[Stored]) -> Result<DataType, String> {
    use DataType::{FixedSizeList, LargeList, List, Map, Struct};
    let types = || {
        stored
            .iter()
            .map(|(file, field)| (*file, value_type(field.data_type())))
    };
    if let Some((file, found)) = types().find(|(_, found)| !is_readable_as(found, declared)) {
        return Err(format!(
            "it is {declared} in the catalog, but {found} in {file}"
        ));
    }
    // `inner` conforms the item of a list, or with `Some(n)` the nth part of a map's entries.
    let inner = |ours: &FieldRef, part: Option<usize>| {
        let items = types().filter_map(|(file, found)| match (found, part) {
            (List(item) | LargeList(item) | FixedSizeList(item, _), _) => {
                Some((file, item.as_ref()))
            }
            (Map(entries, _), Some(part)) => match entries.data_type() {
                Struct(pair) => Some((file, pair.get(part)?.as_ref())),
                _ => None,
            },
            _ => None,
        });
        let data_type = conformed(ours.data_type(), &items.collect::<Vec<_>>())?;
        Ok::<_, String>(Arc::new(ours.as_ref().clone().with_data_type(data_type)))
    };
    Ok(match declared {
        Struct(fields) => {
            let parents = types().filter_map(|(file, found)| match found {
                Struct(fields) => Some((file, fields)),
                _ => None,
            });
            let parents: Vec<_> = parents.collect();
            Struct(fields.iter().map(|field| member(field, &parents)).collect())
        }
        List(item) => List(inner(item, None)?),
        Map(entries, is_sorted) => {
            let Struct(pair) = entries.data_type() else {
                return Ok(declared.clone());
            };
            let pair = pair
                .iter()
                .enumerate()
                .map(|(nth, part)| inner(part, Some(nth)));
            let pair = Struct(pair.collect::<Result<_, String>>()?);
            Map(
                Arc::new(entries.as_ref().clone().with_data_type(pair)),
                *is_sorted,
            )
        }
        other => other.clone(),
    })
}

/// Returns whether values of the type `found` keep their meaning as `declared`, leaving aside any
/// nested fields. A value that is out of range fails the query that reads it.
fn is_readable_as(found: &DataType, declared: &DataType) -> bool {
    use DataType::*;
    let is_bytes = |of: &DataType| of.is_string() || of.is_binary();
    match (found, declared) {
        (Null, _) | (Struct(_), Struct(_)) | (Map(..), Map(..)) => true,
        (List(_) | LargeList(_) | FixedSizeList(..), List(_)) => true,
        (Date32 | Date64, Date32) | (Date32 | Date64 | Timestamp(..), Timestamp(..)) => true,
        (Float16 | Float32, Float32 | Float64) | (Duration(_), Int64) => true,
        (
            Decimal32(_, found) | Decimal64(_, found) | Decimal128(_, found) | Decimal256(_, found),
            Decimal128(_, scale),
        ) => found <= scale,
        (_, Float32) => matches!(found, Int8 | Int16 | UInt8 | UInt16),
        _ if found.is_integer() => declared.is_numeric(),
        _ => found == declared || is_bytes(found) && is_bytes(declared),
    }
}
