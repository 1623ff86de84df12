//! Turns a survey into the manifest of one table, whose schema covers those of all its files.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::parquet::{
    transform_binary_to_string, transform_schema_to_view,
};

use super::footers::Reading;
use super::select::Selection;
use super::survey::{SchemaGroup, Survey};
use super::{losses, partitions, shadowed};
use crate::address::Address;
use crate::schema;
use skyline_scan::{Bounds, ColumnStats, Manifest, Misread};

/// Returns the manifest of the surveyed files, with the names of the partition columns. The
/// manifest has no columns if no file is Parquet.
pub(super) fn manifest(
    survey: &Survey,
    folder: &Address,
    selection: &Selection,
    reading: &Reading,
) -> Result<(Manifest, Vec<String>)> {
    // Only a file with a footer has a row count. The strays, which have none, are named in a note.
    let is_parquet = |group: &&SchemaGroup| group.files[0].rows.is_some();
    let (groups, strays): (Vec<_>, Vec<_>) = survey.groups.iter().partition(is_parquet);
    let files: Vec<_> = groups
        .iter()
        .flat_map(|group| group.files.clone())
        .collect();

    let paths: Vec<_> = files
        .iter()
        .map(|f| folder.below(&f.location.meta.location))
        .collect();
    let (partitions, values): (Vec<Field>, Vec<ArrayRef>) =
        partitions::columns(&paths, selection)?.into_iter().unzip();
    let schemas = groups.iter().map(|group| {
        (
            &group.files[0].location.meta.location,
            as_read(&group.schema, reading),
        )
    });
    let schemas: Vec<_> = schemas.collect();
    let merged = schema::merge(&schemas, &partitions)?;

    let mut remarks = schema::respelled(&merged, &schemas);
    remarks.extend(losses::of_quirks(&groups));
    let mut fields: Vec<Field> = merged.fields().iter().map(|f| f.as_ref().clone()).collect();
    for field in &mut fields[..merged.fields().len() - partitions.len()] {
        remarks.extend(losses::resolve_type(field, &groups)?);
    }
    for (field, values) in partitions.iter().zip(&values) {
        remarks.extend(shadowed::in_parquet(field.name(), values, &groups)?);
    }
    let schema = Arc::new(Schema::new(fields));

    let stored = &schema.fields()[..schema.fields().len() - partitions.len()];
    let stored = stored.iter().map(|field| column(&groups, field));
    let in_folders = values
        .iter()
        .map(|values| ColumnStats::partition(values, &files).map(Some));
    let columns = stored.chain(in_folders).collect::<Result<_>>()?;

    let strays: Vec<_> = strays.iter().flat_map(|group| &group.files).collect();
    let note = strays.first().map(|first| {
        let name = folder.below(&first.location.meta.location);
        match strays.len() - 1 {
            0 => format!("{name} is not Parquet, and was left out."),
            more => format!("{name} and {more} more files are not Parquet, and were left out."),
        }
    });
    let manifest = Manifest {
        int96: reading.int96.clone(),
        misread: groups.iter().fold(Misread::default(), |all, group| {
            all.with(&group.quirks.misread)
        }),
        note,
        remarks,
        ..Manifest::new(schema, files, columns)
    };
    Ok((
        manifest.tidy()?,
        partitions
            .iter()
            .map(|field| field.name().clone())
            .collect(),
    ))
}

/// Returns a file's schema with the types in which the session reads its strings and bytes.
fn as_read(schema: &Schema, reading: &Reading) -> SchemaRef {
    let mut schema = schema.clone();
    if reading.binary_as_string {
        schema = transform_binary_to_string(&schema);
    }
    if reading.views {
        schema = transform_schema_to_view(&schema);
    }
    Arc::new(schema)
}

/// Returns the bounds of one stored column in all files of `groups`, cast to the table's type.
/// Returns `None` if no group has bounds for the column.
fn column(groups: &[&SchemaGroup], field: &FieldRef) -> Result<Option<ColumnStats>> {
    let bounds =
        |group: &SchemaGroup| group.bounds[group.schema.index_of(field.name()).ok()?].clone();
    if groups.iter().all(|group| bounds(group).is_none()) {
        return Ok(None);
    }
    let parts = groups.iter().map(|group| match bounds(group) {
        Some(bounds) => bounds.cast(field.data_type()),
        None => Ok(Bounds::unknown(field.data_type(), group.files.len())),
    });
    let bounds = Bounds::concat(&parts.collect::<Result<Vec<_>>>()?, field.data_type())?;
    Ok(Some(ColumnStats::bounded(bounds)))
}
