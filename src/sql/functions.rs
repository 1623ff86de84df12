//! Defines `skyline`, `approx_skyline` and `skyline_rank` as window functions.
//!
//! Where a filter keeps only the top rows, [`SkylineRule`](crate::SkylineRule) replaces the
//! function with the skyline node. The evaluator in this file runs in all other cases, when every
//! row needs its value. The evaluator is always exact, even for `approx_skyline`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawWindowExpr};
use datafusion::logical_expr::{
    PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
};
use datafusion::physical_expr::expressions::Literal;

use crate::logical::{ClauseForm, Function, SkylineCall, check_varies};
use crate::physical::checks;
use skyline_core::dominance::{Criterion, Order, Unlimited, rank_rows};

/// Returns the three window functions, ready to be registered in a session.
pub(crate) fn window_functions() -> impl Iterator<Item = Arc<WindowUDF>> {
    Function::ALL.into_iter().map(|function| {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Arc::new(WindowUDF::new_from_impl(SkylineFunction {
            function,
            signature,
        }))
    })
}

/// A hook of the SQL planner that refuses a constant as the criterion of a window function.
///
/// The check must run this early. Later on, a constant that the user wrote could not be told from
/// an alias or an expression that the optimizer has folded.
#[derive(Debug)]
pub(crate) struct ConstantCheck;

impl ExprPlanner for ConstantCheck {
    fn plan_window(&self, window: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if let Some(function) = Function::named(window.func_def.name())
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

/// One of the three window functions, as DataFusion sees it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct SkylineFunction {
    function: Function,
    signature: Signature,
}

impl WindowUDFImpl for SkylineFunction {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        let data_type = if self.function == Function::Rank {
            DataType::Int64
        } else {
            DataType::Boolean
        };
        Ok(Arc::new(Field::new(args.name(), data_type, false)))
    }

    fn partition_evaluator(
        &self,
        args: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        // The evaluator gets one column for each argument, so a criterion is known by the position
        // of its argument.
        let numbered: Vec<_> = args.input_exprs().iter().cloned().enumerate().collect();
        let call = SkylineCall::parse(self.function, &numbered, |(_, arg)| {
            arg.downcast_ref::<Literal>()?.value().try_as_str()?
        })?;
        if call.form == ClauseForm::Approx {
            checks::guarantee(args.input_exprs())?;
        }
        let mut criteria = Vec::new();
        for ((column, expr), direction) in call.criteria {
            checks::criterion(&expr.to_string(), args.input_fields()[column].data_type())?;
            criteria.push(Criterion { column, direction });
        }
        Ok(Box::new(SkylineEvaluator(Order {
            criteria,
            distinct: false,
            layers: if self.function == Function::Rank {
                u32::MAX
            } else {
                1
            },
        })))
    }
}

/// Ranks all rows of a window's partition at once. With one layer it gives whether each row is in
/// the skyline, and otherwise the number of each row's layer.
#[derive(Debug)]
struct SkylineEvaluator(Order);

impl PartitionEvaluator for SkylineEvaluator {
    fn evaluate_all(&mut self, values: &[ArrayRef], _rows: usize) -> Result<ArrayRef> {
        let batch = RecordBatch::try_from_iter(values.iter().map(|values| ("", values.clone())))?;
        let ranks = rank_rows(&self.0, &batch, &Unlimited)?.into_iter();
        Ok(match self.0.layers {
            1 => Arc::new(BooleanArray::from(
                ranks.map(|rank| rank == 1).collect::<Vec<_>>(),
            )),
            _ => Arc::new(Int64Array::from_iter_values(ranks.map(i64::from))),
        })
    }
}
