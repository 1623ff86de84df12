//! Builds the results of Flight SQL's commands about primary and foreign keys, for `catalog`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::DataType::{Int32, UInt8, Utf8};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::catalog::TableProvider;
use datafusion::common::{Constraint, ResolvedTableReference};

/// A builder for the result of `GetPrimaryKeys`. Each row has the names of a catalog, schema, table
/// and column, and the column's position in its key, from 1.
#[derive(Default)]
pub(super) struct PrimaryKeys(Vec<([String; 4], i32)>);

impl PrimaryKeys {
    /// Adds a row for each column of the primary key of `table`, if it has one.
    pub fn append(&mut self, name: &ResolvedTableReference, table: &dyn TableProvider) {
        let schema = table.schema();
        for constraint in table.constraints().iter().flat_map(|all| all.iter()) {
            let Constraint::PrimaryKey(columns) = constraint else {
                continue;
            };
            let fields = columns.iter().filter_map(|&at| schema.fields().get(at));
            for (field, sequence) in fields.zip(1..) {
                let names = [&*name.catalog, &name.schema, &name.table, field.name()];
                self.0.push((names.map(str::to_owned), sequence));
            }
        }
    }

    /// Returns the rows. `key_name` is always NULL, because DataFusion keeps no name for a key.
    pub fn build(self) -> Result<RecordBatch, ArrowError> {
        let rows = || self.0.iter();
        let text = |column: usize| -> ArrayRef {
            Arc::new(StringArray::from_iter_values(
                rows().map(|row| &row.0[column]),
            ))
        };
        let sequence = Int32Array::from_iter_values(rows().map(|row| row.1));
        RecordBatch::try_from_iter_with_nullable([
            ("catalog_name", text(0), true),
            ("db_schema_name", text(1), true),
            ("table_name", text(2), false),
            ("column_name", text(3), false),
            (
                "key_name",
                Arc::new(StringArray::new_null(self.0.len())),
                true,
            ),
            ("key_sequence", Arc::new(sequence), false),
        ])
    }
}

/// Returns the result of `GetImportedKeys`, `GetExportedKeys` and `GetCrossReference`. It has no
/// rows, because DataFusion has no foreign keys.
pub(super) fn foreign() -> RecordBatch {
    RecordBatch::new_empty(Arc::new(Schema::new(vec![
        Field::new("pk_catalog_name", Utf8, true),
        Field::new("pk_db_schema_name", Utf8, true),
        Field::new("pk_table_name", Utf8, false),
        Field::new("pk_column_name", Utf8, false),
        Field::new("fk_catalog_name", Utf8, true),
        Field::new("fk_db_schema_name", Utf8, true),
        Field::new("fk_table_name", Utf8, false),
        Field::new("fk_column_name", Utf8, false),
        Field::new("key_sequence", Int32, false),
        Field::new("fk_key_name", Utf8, true),
        Field::new("pk_key_name", Utf8, true),
        Field::new("update_rule", UInt8, false),
        Field::new("delete_rule", UInt8, false),
    ])))
}
