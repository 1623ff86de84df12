//! Computes `skyline`, `approx_skyline` or `skyline_rank` for every row. The values are always
//! exact, even those of `approx_skyline`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, Literal};

use super::arguments::{self, Arguments, Constant};
use super::checks;
use super::window_call::joined;
use crate::logical::{ClauseForm, Function};
use crate::output::rank_column;
use skyline_core::dominance::{Budget, Criterion, Order, bytes, rank_rows};

/// The memory that ranking takes for each row, for its place in an index or a sort.
const ROW_BYTES: usize = 56;
/// The further memory for each criterion of each row, for its key and the copies of that key.
const KEY_BYTES: usize = 20;

/// One checked call of a function that ranks rows.
#[derive(Debug)]
pub(super) struct WindowRanking {
    /// The order, whose columns are the criteria in turn.
    order: Order,
    /// The position of each criterion among the call's arguments.
    positions: Vec<usize>,
}

impl WindowRanking {
    /// Checks a call whose arguments have these `fields`, and the values in `known`.
    pub fn try_new(function: Function, fields: &[FieldRef], known: &Arguments) -> Result<Self> {
        let known = std::slice::from_ref(known);
        let call = arguments::parse(function, fields, known)?;
        if call.form == ClauseForm::Approx {
            let parameter = |&position: &usize| -> Arc<dyn PhysicalExpr> {
                match arguments::constant(known, position) {
                    Constant::Is(value) => Arc::new(Literal::new(value)),
                    _ => Arc::new(Column::new(fields[position].name(), position)),
                }
            };
            checks::guarantee(&Vec::from_iter(call.parameters.iter().map(parameter)))?;
        }
        let (mut criteria, mut positions) = (Vec::new(), Vec::new());
        for (column, (position, direction)) in call.criteria.into_iter().enumerate() {
            checks::criterion(fields[position].name(), fields[position].data_type())?;
            criteria.push(Criterion { column, direction });
            positions.push(position);
        }
        let order = Order {
            criteria,
            distinct: false,
            layers: match function {
                Function::Rank => u32::MAX,
                _ => 1,
            },
        };
        Ok(Self { order, positions })
    }

    /// Returns each row's layer in its group for `skyline_rank`, and otherwise whether the row is
    /// in its group's skyline. The `groups` must cover the rows of all `parts` in order.
    pub fn values(
        &self,
        parts: &[Arguments],
        groups: &[Range<usize>],
        budget: &dyn Budget,
    ) -> Result<ArrayRef> {
        let largest = groups.iter().map(Range::len).max().unwrap_or(0);
        let scratch = budget.fork();
        scratch.resize(largest * (ROW_BYTES + KEY_BYTES * self.order.criteria.len()))?;

        let column = |&position: &usize| {
            let arrays = parts.iter().map(|part| part.array(position));
            Ok(("", joined(&arrays.collect::<Result<Vec<_>>>()?)?, true))
        };
        let columns = self.positions.iter().map(column);
        let rows = RecordBatch::try_from_iter_with_nullable(columns.collect::<Result<Vec<_>>>()?)?;
        // Joining several parts has copied the criteria.
        let copy = budget.fork();
        copy.resize(if parts.len() > 1 { bytes(&rows) } else { 0 })?;
        let mut ranks = Vec::with_capacity(rows.num_rows());
        for group in groups {
            budget.check_wanted()?;
            let rows = rows.slice(group.start, group.len());
            ranks.extend(rank_rows(&self.order, &rows, budget)?);
        }
        Ok(match self.order.layers {
            1 => Arc::new(BooleanArray::from_iter(ranks.iter().map(|&rank| rank == 1))),
            _ => rank_column(&ranks),
        })
    }
}
