//! Exports the plugin's functions through DataFusion's FFI, for the Python package `datafusion`.
//!
//! That package has its own copy of DataFusion, so a function gets its arguments as expressions of
//! a foreign type, and cannot see that `'min'` is a literal. [`Exported`] stands in between, and
//! replaces each constant argument with a literal of our copy.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::function::{
    AccumulatorArgs, PartitionEvaluatorArgs, StateFieldsArgs, WindowUDFFieldArgs,
};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, PartitionEvaluator, Signature,
    WindowUDF, WindowUDFImpl,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion_ffi::udaf::FFI_AggregateUDF;
use datafusion_ffi::udwf::FFI_WindowUDF;
use datafusion_skyline::binding;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

/// Returns the major version of DataFusion that the capsules are for. Any other version may lay
/// them out in another way, and would crash on them.
#[pyfunction]
pub fn ffi_version() -> u64 {
    datafusion_ffi::version()
}

/// Returns a capsule of each window function.
#[pyfunction]
pub fn window_functions(py: Python<'_>) -> PyResult<Vec<Bound<'_, PyCapsule>>> {
    let export = |function| {
        let function = Arc::new(WindowUDF::new_from_impl(Exported::<WindowUDF>(function)));
        PyCapsule::new_with_value(py, FFI_WindowUDF::from(function), c"datafusion_window_udf")
    };
    binding::window_functions()
        .into_iter()
        .map(export)
        .collect()
}

/// Returns a capsule of each aggregate function.
#[pyfunction]
pub fn aggregate_functions(py: Python<'_>) -> PyResult<Vec<Bound<'_, PyCapsule>>> {
    let export = |function| {
        let function = Arc::new(AggregateUDF::new_from_impl(Exported::<AggregateUDF>(
            function,
        )));
        PyCapsule::new_with_value(
            py,
            FFI_AggregateUDF::from(function),
            c"datafusion_aggregate_udf",
        )
    };
    binding::aggregate_functions()
        .into_iter()
        .map(export)
        .collect()
}

/// One of the plugin's functions, as another copy of DataFusion calls it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Exported<F>(Arc<F>);

impl WindowUDFImpl for Exported<WindowUDF> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.0.field(args)
    }

    fn partition_evaluator(
        &self,
        args: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        let exprs = with_own_literals(args.input_exprs())?;
        self.0
            .partition_evaluator_factory(PartitionEvaluatorArgs::new(
                &exprs,
                args.input_fields(),
                args.is_reversed(),
                args.ignore_nulls(),
            ))
    }
}

impl AggregateUDFImpl for Exported<AggregateUDF> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn is_nullable(&self) -> bool {
        self.0.is_nullable()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(args)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let exprs = &with_own_literals(args.exprs)?;
        self.0.accumulator(AccumulatorArgs { exprs, ..args })
    }
}

/// Returns `arguments`, with a literal in the place of each that is a constant.
fn with_own_literals(arguments: &[Arc<dyn PhysicalExpr>]) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let any_row: ArrayRef = Arc::new(BooleanArray::from(vec![true]));
    let any_row = RecordBatch::try_from_iter([("", any_row)])?;
    // Only a literal has no children and gives a scalar. A column gives an array or an error, and
    // the optimizer has folded any larger constant.
    let own = |expr: &Arc<dyn PhysicalExpr>| match expr
        .children()
        .is_empty()
        .then(|| expr.evaluate(&any_row))
    {
        Some(Ok(ColumnarValue::Scalar(value))) => lit(value),
        _ => expr.clone(),
    };
    Ok(arguments.iter().map(own).collect())
}
