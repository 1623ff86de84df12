//! `skyline`, `approx_skyline` and `skyline_rank` as window functions.
//!
//! Where a filter keeps only the top rows, a rule replaces the function by the skyline node. What
//! is here runs otherwise, when every row needs its value. It is always exact.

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

use crate::logical::{Call, Form, Function, check_varies};
use crate::physical::checks;
use skyline_core::dominance::{Criterion, Order, Unlimited, rank_rows};

pub(crate) fn window_functions() -> impl Iterator<Item = Arc<WindowUDF>> {
    Function::ALL.into_iter().map(|function| {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Arc::new(WindowUDF::new_from_impl(SkylineFunction {
            function,
            signature,
        }))
    })
}

/// Refuses a constant as a criterion. Later on, one that was written so could not be told from an
/// alias or an expression that the optimizer has folded.
#[derive(Debug)]
pub(crate) struct ConstantCheck;

impl ExprPlanner for ConstantCheck {
    fn plan_window(&self, window: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if let Some(function) = Function::named(window.func_def.name())
            // A direction may still be a placeholder.
            && let Ok(call) = Call::of(function, &window.args)
        {
            for (criterion, _) in call.criteria {
                check_varies(&criterion, criterion.human_display())?;
            }
        }
        Ok(PlannerResult::Original(window))
    }
}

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
        let numbered: Vec<_> = args.input_exprs().iter().cloned().enumerate().collect();
        let call = Call::parse(self.function, &numbered, |(_, arg)| {
            arg.downcast_ref::<Literal>()?.value().try_as_str()?
        })?;
        if call.form == Form::Approx {
            checks::guarantee(args.input_exprs())?;
        }
        let mut criteria = Vec::new();
        for ((column, expr), direction) in call.criteria {
            checks::criterion(&expr.to_string(), args.input_fields()[column].data_type())?;
            criteria.push(Criterion { column, direction });
        }
        Ok(Box::new(Evaluator(Order {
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

#[derive(Debug)]
struct Evaluator(Order);

impl PartitionEvaluator for Evaluator {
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
