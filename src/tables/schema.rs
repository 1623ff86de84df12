//! One schema for files that differ in column order, added columns or widened types.

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use object_store::path::Path;

use crate::source::value_type;

/// Of schemas that each come with a file that has it. The partition columns come last.
pub(super) fn merge(schemas: &[(&Path, SchemaRef)], partitions: &[Field]) -> Result<Schema> {
    let mut merged: Vec<Field> = Vec::new();
    for (location, schema) in schemas {
        // Some writers keep a partition column in the files too.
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
