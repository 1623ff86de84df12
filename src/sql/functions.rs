//! Defines `skyline`, `approx_skyline` and `skyline_rank` as window functions.
//!
//! Where a filter keeps only the top rows, [`SkylineRule`](crate::SkylineRule) replaces the
//! function with the skyline node. In all other cases every row needs its value, which
//! `SkylineWindowExec` computes. The evaluator in this file serves only a session whose physical
//! optimizer rules were replaced after the plugin was installed.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawWindowExpr};
use datafusion::logical_expr::{
    PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
};

use crate::logical::{Function, SkylineCall, check_varies};
use crate::physical::WindowRanking;
use skyline_core::dominance::Unlimited;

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
        let types: Vec<_> = args.input_fields().iter().map(|f| f.data_type()).collect();
        let ranking = WindowRanking::try_new(self.function, args.input_exprs(), &types)?;
        Ok(Box::new(ranking))
    }
}

impl PartitionEvaluator for WindowRanking {
    fn evaluate_all(&mut self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        self.values(arguments, std::slice::from_ref(&(0..rows)), &Unlimited)
    }
}
