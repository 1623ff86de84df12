//! Reads the durations that fastparquet writes for pandas.
//!
//! fastparquet stores durations as times of day, which end at midnight. Only the description that
//! pandas leaves in the footer tells the two apart. [`with_durations`] corrects the schema when a
//! table is opened, and [`DurationAdapterFactory`] converts the values when it is read.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

use crate::columns::Expr;

/// The type that such a column has in the file.
const STORED: DataType = DataType::Time64(TimeUnit::Microsecond);
/// The type that such a column had in pandas.
const MEANT: DataType = DataType::Duration(TimeUnit::Microsecond);

/// Returns a file's `schema`, with the type of a duration for each time column that pandas'
/// description in `footer` calls a `timedelta64`.
pub(super) fn with_durations(
    schema: Schema,
    footer: &datafusion::parquet::file::metadata::ParquetMetaData,
) -> Schema {
    if schema
        .fields()
        .iter()
        .all(|field| *field.data_type() != STORED)
    {
        return schema;
    }
    let described = super::value_of(footer, "pandas");
    let described = described.and_then(|text| serde_json::from_str(text).ok());
    let described: serde_json::Value = described.unwrap_or_default();

    retyped(&schema, |name| {
        let mut columns = described["columns"].as_array().into_iter().flatten();
        columns.any(|column| {
            let numpy = column["numpy_type"].as_str().unwrap_or_default();
            (column["field_name"] == name || column["name"] == name)
                && numpy.starts_with("timedelta64")
        })
    })
}

/// Returns `file` with the type [`MEANT`] for each [`STORED`] column whose name `is_duration`.
fn retyped(file: &Schema, is_duration: impl Fn(&str) -> bool) -> Schema {
    let field = |field: &FieldRef| match *field.data_type() == STORED && is_duration(field.name()) {
        true => Arc::new(field.as_ref().clone().with_data_type(MEANT)),
        false => field.clone(),
    };
    let fields: Vec<_> = file.fields().iter().map(field).collect();
    Schema::new_with_metadata(fields, file.metadata().clone())
}

/// Makes DataFusion's default adapter, extended to give a stored time as the table's duration.
/// Arrow has no cast between the two types.
#[derive(Debug)]
pub(crate) struct DurationAdapterFactory;

impl PhysicalExprAdapterFactory for DurationAdapterFactory {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let meant = Arc::new(retyped(&file, |name| {
            let wanted = table.field_with_name(name);
            wanted.is_ok_and(|field| matches!(field.data_type(), DataType::Duration(_)))
        }));
        let inner = DefaultPhysicalExprAdapterFactory.create(table, meant.clone())?;
        Ok(match meant == file {
            true => inner,
            false => Arc::new(DurationAdapter { inner, file, meant }),
        })
    }
}

/// The adapter for a file in which at least one time column stands for a duration.
#[derive(Debug)]
struct DurationAdapter {
    /// DataFusion's adapter, which rewrites expressions as if the file had the schema `meant`.
    inner: Arc<dyn PhysicalExprAdapter>,
    file: SchemaRef,
    /// The schema `file`, with durations in place of the times that stand for them.
    meant: SchemaRef,
}

impl PhysicalExprAdapter for DurationAdapter {
    fn rewrite(&self, expr: Expr) -> Result<Expr> {
        let convert = |expr: Expr| {
            let index = expr.downcast_ref::<Column>().map(Column::index);
            if index.is_none_or(|at| self.file.fields().get(at) == self.meant.fields().get(at)) {
                return Ok(Transformed::no(expr));
            }
            // Both types count microseconds, so two casts through an integer keep the value.
            let ticks = Arc::new(CastExpr::new(expr, DataType::Int64, None));
            Ok(Transformed::yes(
                Arc::new(CastExpr::new(ticks, MEANT, None)) as Expr,
            ))
        };
        self.inner.rewrite(expr)?.transform_up(convert).data()
    }
}
