//! Converts a Delta schema to Arrow. Each field carries its [`FieldIdentity`], which says how data
//! files know the field under the table's column mapping.

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use delta_kernel::Snapshot;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::schema::{self as delta, StructField};
use delta_kernel::table_features::ColumnMappingMode;

use crate::logged::map_of;
use skyline_scan::FieldIdentity;

/// Returns the Arrow schema of `snapshot`.
pub(super) fn of(snapshot: &Snapshot) -> Schema {
    let mode = snapshot.table_configuration().column_mapping_mode();
    Schema::new(
        snapshot
            .schema()
            .fields()
            .map(|f| field(f, mode))
            .collect::<Vec<_>>(),
    )
}

/// Returns the names of the partition columns, in the schema's order and spelling.
pub(super) fn partitions(snapshot: &Snapshot) -> Vec<String> {
    let listed = snapshot.table_configuration().logical_partition_columns();
    let is_listed = |name: &String| listed.iter().any(|other| other.eq_ignore_ascii_case(name));
    snapshot
        .schema()
        .fields()
        .map(|f| f.name().clone())
        .filter(is_listed)
        .collect()
}

/// Converts one field. A field of an unsupported type becomes `Binary` with a refusal in its
/// identity, so that only the queries that use it fail.
fn field(field: &StructField, mode: ColumnMappingMode) -> Field {
    let converted = data_type(field.data_type(), mode);
    let id = field
        .column_mapping_id()
        .filter(|_| mode == ColumnMappingMode::Id);
    let identity = FieldIdentity {
        id: id.and_then(|id| id.try_into().ok()),
        names: Some(vec![field.physical_name(mode).into()]),
        default: None,
        refusal: converted.as_ref().err().cloned(),
    };
    identity.mark(Field::new(
        field.name(),
        converted.unwrap_or(DataType::Binary),
        true,
    ))
}

/// Converts a type, or returns the reason why values of that type cannot be read.
fn data_type(of: &delta::DataType, mode: ColumnMappingMode) -> Result<DataType, String> {
    let inner = |name, of| data_type(of, mode).map(|inner| Field::new(name, inner, true));
    match of {
        delta::DataType::Struct(fields) => Ok(DataType::Struct(
            fields.fields().map(|f| field(f, mode)).collect(),
        )),
        delta::DataType::Array(list) => Ok(DataType::List(
            inner("element", list.element_type())?.into(),
        )),
        delta::DataType::Map(map) => Ok(map_of(
            inner("key", map.key_type())?,
            inner("value", map.value_type())?,
        )),
        delta::DataType::Primitive(_) => of.try_into_arrow().map_err(|_| unsupported(of)),
        _ => Err(unsupported(of)),
    }
}

fn unsupported(of: &delta::DataType) -> String {
    format!("the type {of} is not supported")
}
