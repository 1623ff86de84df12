//! Computes a skyline window function for every row. The values are always exact, even those of
//! `approx_skyline`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Literal;

use super::checks;
use crate::logical::{ClauseForm, Function, SkylineCall};
use crate::output::rank_column;
use skyline_core::dominance::{Budget, Criterion, Order, rank_rows};

/// The memory that ranking takes for each row, for its place in an index or a sort.
const ROW_BYTES: usize = 56;
/// The further memory for each criterion of each row, for its key and the copies of that key.
const KEY_BYTES: usize = 20;

/// One checked call of a skyline window function. The columns of its order are the positions of the
/// call's arguments.
#[derive(Debug)]
pub(crate) struct WindowRanking(Order);

impl WindowRanking {
    /// Checks a call of `function` with `arguments`, which have these `types`.
    pub fn try_new(
        function: Function,
        arguments: &[Arc<dyn PhysicalExpr>],
        types: &[&DataType],
    ) -> Result<Self> {
        let numbered: Vec<_> = arguments.iter().cloned().enumerate().collect();
        let call = SkylineCall::parse(function, &numbered, |(_, arg)| {
            arg.downcast_ref::<Literal>()?.value().try_as_str()?
        })?;
        if call.form == ClauseForm::Approx {
            checks::guarantee(arguments)?;
        }
        let mut criteria = Vec::new();
        for ((column, expr), direction) in call.criteria {
            checks::criterion(&expr.to_string(), types[column])?;
            criteria.push(Criterion { column, direction });
        }
        Ok(Self(Order {
            criteria,
            distinct: false,
            layers: match function {
                Function::Rank => u32::MAX,
                Function::Skyline | Function::Approx => 1,
            },
        }))
    }

    /// Returns each row's layer in its group for `skyline_rank`, and otherwise whether the row is
    /// in its group's skyline. `arguments` has a column for each argument of the call, and `groups`
    /// must cover their rows in order.
    pub fn values(
        &self,
        arguments: &[ArrayRef],
        groups: &[Range<usize>],
        budget: &dyn Budget,
    ) -> Result<ArrayRef> {
        let largest = groups.iter().map(Range::len).max().unwrap_or(0);
        let scratch = budget.fork();
        scratch.resize(largest * (ROW_BYTES + KEY_BYTES * self.0.criteria.len()))?;

        let rows = RecordBatch::try_from_iter(arguments.iter().map(|column| ("", column.clone())))?;
        let mut ranks = Vec::with_capacity(rows.num_rows());
        for group in groups {
            budget.check_wanted()?;
            let rows = rows.slice(group.start, group.len());
            ranks.extend(rank_rows(&self.0, &rows, budget)?);
        }
        Ok(match self.0.layers {
            1 => Arc::new(BooleanArray::from_iter(ranks.iter().map(|&rank| rank == 1))),
            _ => rank_column(&ranks),
        })
    }
}
