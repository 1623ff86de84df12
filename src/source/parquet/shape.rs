//! How the columns of a file become the columns of the table, which may differ in order, number
//! and type. It follows the steps of DataFusion's own scan, so that both give the same values.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::config::ParquetOptions;
use datafusion::common::{Result, ScalarValue, config_err};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::{
    Int96Coercer, apply_file_schema_type_coercions,
};
use datafusion::parquet::arrow::{
    FieldLevels, ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema,
};
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_expr_adapter::{DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter};

use crate::source::Query;
use crate::source::bounds::keeps_order;
use crate::source::query::{ColumnSet, rebind, used_columns};
use crate::source::table::Columns;

pub(super) struct Shape {
    early: Decoding,
    late: Decoding,
}

pub(super) struct Decoding {
    pub levels: FieldLevels,
    /// The leaf columns of the file that must be read.
    pub leaves: Vec<usize>,
    /// One for each column of the set.
    pub origins: Vec<Origin>,
}

pub(super) enum Origin {
    /// A folder's name gives it.
    Partition(usize),
    Constant(ScalarValue),
    Stored {
        /// On the decoded columns.
        expr: Arc<dyn PhysicalExpr>,
        /// The leaf whose statistics bound the values, and its type in the file.
        bounded_by: Option<(usize, FieldRef)>,
    },
}

impl Shape {
    pub fn is_shared(a: &ParquetMetaData, b: &ParquetMetaData) -> bool {
        let (a, b) = (a.file_metadata(), b.file_metadata());
        a.schema() == b.schema() && a.key_value_metadata() == b.key_value_metadata()
    }

    pub fn new(
        query: &Query,
        config: &FileScanConfig,
        options: &ParquetOptions,
        metadata: &ParquetMetaData,
    ) -> Result<Self> {
        let table = config.file_schema();
        let parquet = metadata.file_metadata().schema_descr();
        let mut file =
            parquet_to_arrow_schema(parquet, metadata.file_metadata().key_value_metadata())?;
        file = apply_file_schema_type_coercions(table, &file).unwrap_or(file);
        if let Some(unit) = &options.coerce_int96 {
            let unit = time_unit(unit)?;
            let zone = options.coerce_int96_tz.as_deref().map(Arc::from);
            file = Int96Coercer::new(parquet, &file, &unit)
                .with_timezone(zone)
                .coerce()
                .unwrap_or(file);
        }
        let file = Arc::new(file);
        let factory = config.expr_adapter_factory.clone();
        let factory = factory.unwrap_or_else(|| Arc::new(DefaultPhysicalExprAdapterFactory));
        let adapter = factory.create(table.clone(), file.clone())?;
        let decoding = |set| Decoding::new(set, table, &file, parquet, adapter.as_ref());
        Ok(Self {
            early: decoding(&query.early)?,
            late: decoding(&query.late)?,
        })
    }

    pub fn decoding(&self, columns: Columns) -> &Decoding {
        match columns {
            Columns::Early => &self.early,
            Columns::Late => &self.late,
        }
    }
}

impl Decoding {
    fn new(
        set: &ColumnSet,
        table: &Schema,
        file: &SchemaRef,
        parquet: &SchemaDescriptor,
        adapter: &dyn PhysicalExprAdapter,
    ) -> Result<Self> {
        // Partition columns come after all others.
        let stored = table.fields().len();
        let (in_files, in_folders) = set
            .indices
            .split_at(set.indices.partition_point(|&i| i < stored));
        let adapt = |&index: &usize| {
            adapter.rewrite(Arc::new(Column::new(table.field(index).name(), index)))
        };
        let exprs = in_files.iter().map(adapt).collect::<Result<Vec<_>>>()?;
        let roots = used_columns(exprs.iter());
        let mask = ProjectionMask::roots(parquet, roots.iter().copied());
        let mut origins = Vec::new();
        for expr in exprs {
            origins.push(match expr.downcast_ref::<Literal>() {
                Some(literal) => Origin::Constant(literal.value().clone()),
                None => Origin::Stored {
                    bounded_by: bounding_leaf(&expr, file, parquet),
                    expr: rebind(expr, &roots)?,
                },
            });
        }
        origins.extend(
            in_folders
                .iter()
                .map(|index| Origin::Partition(index - stored)),
        );
        Ok(Self {
            leaves: (0..parquet.num_columns())
                .filter(|&leaf| mask.leaf_included(leaf))
                .collect(),
            levels: parquet_to_arrow_field_levels(parquet, mask, Some(file.fields()))?,
            origins,
        })
    }
}

fn bounding_leaf(
    expr: &Arc<dyn PhysicalExpr>,
    file: &Schema,
    parquet: &SchemaDescriptor,
) -> Option<(usize, FieldRef)> {
    let cast = expr.downcast_ref::<CastExpr>();
    let root = cast
        .map_or(expr, |cast| cast.expr())
        .downcast_ref::<Column>()?
        .index();
    let field = &file.fields()[root];
    let leaf =
        (0..parquet.num_columns()).find(|&leaf| parquet.get_column_root_idx(leaf) == root)?;
    let is_sound = !field.data_type().is_nested()
        && parquet.column(leaf).physical_type() != Type::INT96
        && cast.is_none_or(|cast| keeps_order(field.data_type(), cast.cast_type()));
    is_sound.then(|| (leaf, field.clone()))
}

fn time_unit(name: &str) -> Result<TimeUnit> {
    match name.to_lowercase().as_str() {
        "ns" => Ok(TimeUnit::Nanosecond),
        "us" => Ok(TimeUnit::Microsecond),
        "ms" => Ok(TimeUnit::Millisecond),
        "s" => Ok(TimeUnit::Second),
        _ => config_err!("coerce_int96 must be ns, us, ms or s, not {name}"),
    }
}
