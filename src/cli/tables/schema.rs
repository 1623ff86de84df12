//! One schema for files that differ in column order, added columns or widened types.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::execution::SessionState;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};

use super::format::Kind;
use crate::source::value_type;

/// Footers fetched at once.
const CONCURRENCY: usize = 128;

pub(super) async fn of_files(
    format: &dyn FileFormat,
    state: &SessionState,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
) -> Result<Vec<SchemaRef>> {
    let infer = |file| {
        let schema = format.infer_schema(state, store, std::slice::from_ref(file));
        schema.map(|schema| {
            schema.map_err(|error| error.context(format!("Cannot read {}", file.location)))
        })
    };
    let schemas: Vec<_> = files.iter().map(infer).collect();
    futures::stream::iter(schemas)
        .buffered(CONCURRENCY)
        .try_collect()
        .await
}

pub(super) fn merge(
    files: &[ObjectMeta],
    schemas: &[SchemaRef],
    kind: Kind,
    partitions: &[(String, DataType)],
) -> Result<Schema> {
    let names = |schema: &Schema| {
        schema
            .fields()
            .iter()
            .map(|f| f.name().clone())
            .collect::<Vec<_>>()
    };
    let mut merged: Vec<Field> = schemas[0]
        .fields()
        .iter()
        .map(|f| f.as_ref().clone())
        .collect();
    for (file, pair) in files[1..]
        .iter()
        .zip(schemas.windows(2))
        .filter(|(_, pair)| pair[0] != pair[1])
    {
        let (location, schema) = (&file.location, &pair[1]);
        // CSV is read by position, whatever its header says.
        if kind.name() == "csv" && names(schema) != names(&schemas[0]) {
            return plan_err!(
                "{location} has other columns than {}, or in another order",
                files[0].location
            );
        }
        for field in schema.fields() {
            let Some(known) = merged.iter_mut().find(|known| known.name() == field.name()) else {
                merged.push(field.as_ref().clone());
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
    // Some writers keep a partition column in the files too.
    merged.retain(|field| partitions.iter().all(|(name, _)| name != field.name()));
    Ok(Schema::new(
        merged
            .into_iter()
            .map(|field| field.with_nullable(true))
            .collect::<Vec<_>>(),
    ))
}

fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    let mut field = Field::new("", a.clone(), true);
    if field.try_merge(&Field::new("", b.clone(), true)).is_ok() {
        return Some(field.data_type().clone());
    }
    let (a, b) = (value_type(a), value_type(b));
    let both = |family: fn(&DataType) -> bool| family(a) && family(b);
    if both(DataType::is_numeric) && a != b && (a.is_floating() || b.is_floating()) {
        return Some(DataType::Float64);
    }
    let families = [
        DataType::is_numeric,
        DataType::is_string,
        DataType::is_temporal,
    ];
    (a == b || families.into_iter().any(both))
        .then(|| comparison_coercion(a, b))
        .flatten()
}
