//! Defines the plugin's window functions, and the aggregate `hypervolume`.
//!
//! Where a filter keeps only the top rows, [`SkylineRule`](crate::SkylineRule) replaces a window
//! function with the skyline node. In all other cases every row needs its value, which
//! `SkylineWindowExec` computes. The evaluator in this file serves a session without the plugin's
//! physical optimizer rules, such as one that got the functions through DataFusion's FFI.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_empty_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{
    AccumulatorArgs, PartitionEvaluatorArgs, StateFieldsArgs, WindowUDFFieldArgs,
};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawWindowExpr};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, PartitionEvaluator, Signature,
    WindowUDF, WindowUDFImpl,
};
use datafusion::physical_expr::expressions::Literal;

use super::documentation::{documentation, signature};
use crate::logical::{Function, SkylineCall, check_varies};
use crate::physical::{Arguments, HypervolumeAccumulator, WindowCall};
use skyline_core::dominance::Unlimited;
use skyline_scan::value_type;

/// Returns the window functions, ready to be registered in a session.
pub(crate) fn window_functions() -> impl Iterator<Item = Arc<WindowUDF>> {
    let functions = Function::ALL.into_iter();
    let functions = functions.filter(|&function| function != Function::Hypervolume);
    functions.map(|function| Arc::new(WindowUDF::new_from_impl(SkylineFunction::new(function))))
}

/// Returns the aggregate functions, ready to be registered in a session.
pub(crate) fn aggregate_functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let hypervolume = HypervolumeFunction(SkylineFunction::new(Function::Hypervolume));
    std::iter::once(Arc::new(AggregateUDF::new_from_impl(hypervolume)))
}

/// A hook of the SQL planner that refuses a constant as the criterion of a window function.
///
/// The check must run this early. Later on, a constant that the user wrote could not be told from
/// an alias or an expression that the optimizer has folded.
#[derive(Debug)]
pub(crate) struct ConstantCheck;

impl ExprPlanner for ConstantCheck {
    fn plan_window(&self, window: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if let Some(function) = Function::window_named(window.func_def.name())
            // A call that does not parse is let through, since a direction may still be a
            // placeholder.
            && let Ok(call) = SkylineCall::of(function, &window.args)
        {
            for (criterion, _) in call.criteria {
                check_varies(&criterion, criterion.human_display())?;
            }
        }
        Ok(PlannerResult::Original(window))
    }
}

/// One of the functions, as DataFusion sees it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct SkylineFunction {
    function: Function,
    signature: Signature,
    documentation: Documentation,
}

impl SkylineFunction {
    fn new(function: Function) -> Self {
        Self {
            function,
            signature: signature(function),
            documentation: documentation(function),
        }
    }
}

impl WindowUDFImpl for SkylineFunction {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        Some(&self.documentation)
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        let (data_type, is_nullable) = result_type(self.function, args.input_fields());
        Ok(Arc::new(Field::new(args.name(), data_type, is_nullable)))
    }

    fn partition_evaluator(
        &self,
        args: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        // DataFusion creates an evaluator while it plans, so this refuses a bad call early. Through
        // the FFI no argument shows as a literal, and the check must wait for the rows.
        let (exprs, fields) = (args.input_exprs(), args.input_fields());
        if exprs.iter().any(|expr| expr.is::<Literal>()) {
            WindowCall::try_new(
                self.function,
                fields,
                &Arguments::of_literals(exprs, fields),
            )?;
        }
        Ok(Box::new(PlainEvaluator {
            function: self.function,
            fields: fields.to_vec(),
        }))
    }
}

/// Returns the type of the values of `function` on arguments with these `fields`, and whether they
/// may be NULL.
fn result_type(function: Function, fields: &[FieldRef]) -> (DataType, bool) {
    match function {
        Function::Skyline | Function::Approx => (DataType::Boolean, false),
        Function::Rank => (DataType::Int64, false),
        Function::Hypervolume | Function::Contribution => (DataType::Float64, false),
        Function::Crowding | Function::Knee | Function::Gap => (DataType::Float64, true),
        Function::BeatenBy => {
            let label = fields.first().map(|label| value_type(label.data_type()));
            (label.cloned().unwrap_or(DataType::Null), true)
        }
    }
}

/// Computes a window function on one thread, without a limit on memory or a way to be cancelled.
#[derive(Debug)]
struct PlainEvaluator {
    function: Function,
    /// The name and the type of each argument.
    fields: Vec<FieldRef>,
}

impl PartitionEvaluator for PlainEvaluator {
    fn evaluate_all(&mut self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        if rows == 0 {
            return Ok(new_empty_array(&result_type(self.function, &self.fields).0));
        }
        let arguments = Arguments::of_arrays(arguments, rows);
        let call = WindowCall::try_new(self.function, &self.fields, &arguments)?;
        call.of_groups(&arguments, std::slice::from_ref(&(0..rows)), &Unlimited)
    }
}

/// The aggregate `hypervolume`, as DataFusion sees it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct HypervolumeFunction(SkylineFunction);

impl AggregateUDFImpl for HypervolumeFunction {
    fn name(&self) -> &str {
        self.0.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        Some(&self.0.documentation)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    /// Returns the volume of no rows, which a correlated subquery gets where it has none.
    fn default_value(&self, _: &DataType) -> Result<ScalarValue> {
        Ok(ScalarValue::Float64(Some(0.0)))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(HypervolumeAccumulator::state_fields(args.name))
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(HypervolumeAccumulator::try_new(&args)?))
    }
}
