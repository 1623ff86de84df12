//! From a survey to the manifest of one table, whose schema takes in those of all files.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::parquet::{
    transform_binary_to_string, transform_schema_to_view,
};

use super::footers::Reading;
use super::select::Selection;
use super::survey::{Family, Survey};
use super::{losses, partitions, shadowed};
use crate::address::Address;
use crate::schema;
use skyline_scan::{Bounds, ColumnStats, Manifest};

/// With the names of the partition columns. It has no columns if no file is Parquet.
pub(super) fn manifest(
    survey: &Survey,
    folder: &Address,
    selection: &Selection,
    reading: &Reading,
) -> Result<(Manifest, Vec<String>)> {
    let is_parquet = |family: &&Family| family.files[0].rows.is_some();
    let (families, strays): (Vec<_>, Vec<_>) = survey.families.iter().partition(is_parquet);
    let files: Vec<_> = families
        .iter()
        .flat_map(|family| family.files.clone())
        .collect();

    let paths: Vec<_> = files
        .iter()
        .map(|f| folder.below(&f.location.meta.location))
        .collect();
    let (partitions, values): (Vec<Field>, Vec<ArrayRef>) =
        partitions::columns(&paths, selection)?.into_iter().unzip();
    let schemas = families.iter().map(|family| {
        (
            &family.files[0].location.meta.location,
            as_read(&family.schema, reading),
        )
    });
    let schemas: Vec<_> = schemas.collect();
    let merged = schema::merge(&schemas, &partitions)?;

    let mut remarks = schema::respelled(&merged, &schemas);
    let mut fields: Vec<Field> = merged.fields().iter().map(|f| f.as_ref().clone()).collect();
    for field in &mut fields[..merged.fields().len() - partitions.len()] {
        remarks.extend(losses::settle(field, &families)?);
    }
    for (field, values) in partitions.iter().zip(&values) {
        remarks.extend(shadowed::in_parquet(field.name(), values, &families)?);
    }
    let schema = Arc::new(Schema::new(fields));

    let stored = &schema.fields()[..schema.fields().len() - partitions.len()];
    let stored = stored.iter().map(|field| column(&families, field));
    let in_folders = values
        .iter()
        .map(|values| ColumnStats::partition(values, &files).map(Some));
    let columns = stored.chain(in_folders).collect::<Result<_>>()?;

    let strays: Vec<_> = strays.iter().flat_map(|family| &family.files).collect();
    let note = strays.first().map(|first| {
        let name = folder.below(&first.location.meta.location);
        match strays.len() - 1 {
            0 => format!("{name} is not Parquet, and was left out."),
            more => format!("{name} and {more} more files are not Parquet, and were left out."),
        }
    });
    let manifest = Manifest {
        int96: reading.int96.clone(),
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

fn column(families: &[&Family], field: &FieldRef) -> Result<Option<ColumnStats>> {
    let bounds =
        |family: &Family| family.bounds[family.schema.index_of(field.name()).ok()?].clone();
    if families.iter().all(|family| bounds(family).is_none()) {
        return Ok(None);
    }
    let parts = families.iter().map(|family| match bounds(family) {
        Some(bounds) => bounds.cast(field.data_type()),
        None => Ok(Bounds::unknown(field.data_type(), family.files.len())),
    });
    let bounds = Bounds::concat(&parts.collect::<Result<Vec<_>>>()?, field.data_type())?;
    Ok(Some(ColumnStats::bounded(bounds)))
}
