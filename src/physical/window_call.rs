//! Computes any of the plugin's window functions for every row.

use std::ops::Range;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;

use super::arguments::Arguments;
use super::measure_call::MeasureCall;
use super::window_ranking::WindowRanking;
use crate::logical::Function;
use skyline_core::dominance::Budget;

/// The most arrays of values that are kept before they are joined. Each of a million small groups
/// would otherwise keep an array of its own.
const MOST_LOOSE_ARRAYS: usize = 1024;

/// One checked call of a window function.
#[derive(Debug)]
pub(crate) struct WindowCall(Kind);

#[derive(Debug)]
enum Kind {
    Ranking(WindowRanking),
    Measure(MeasureCall),
}

impl WindowCall {
    /// Checks a call whose arguments have these `fields`. `known` has the values of the arguments
    /// in any rows, or at least those of the literals.
    pub fn try_new(function: Function, fields: &[FieldRef], known: &Arguments) -> Result<Self> {
        Ok(Self(match function {
            Function::Skyline | Function::Approx | Function::Rank => {
                Kind::Ranking(WindowRanking::try_new(function, fields, known)?)
            }
            _ => Kind::Measure(MeasureCall::try_new(function, fields, known)?),
        }))
    }

    /// Returns the values of the rows of `arguments`. The `groups` must cover those rows in order,
    /// and there must be one.
    pub fn of_groups(
        &self,
        arguments: &Arguments,
        groups: &[Range<usize>],
        budget: &dyn Budget,
    ) -> Result<ArrayRef> {
        let measure = match &self.0 {
            Kind::Ranking(ranking) => {
                return ranking.values(std::slice::from_ref(arguments), groups, budget);
            }
            Kind::Measure(measure) => measure,
        };
        let mut values = Vec::new();
        for groups in groups.chunks(MOST_LOOSE_ARRAYS) {
            let mut loose = Vec::new();
            for group in groups {
                budget.check_wanted()?;
                loose.extend(measure.values(&arguments.parts(group.start, group.len()), budget)?);
            }
            values.push(joined(&loose)?);
        }
        joined(&values)
    }

    /// Returns the values of the rows of one group, with an array for each of its `parts`. The
    /// group must have a row.
    pub(super) fn of_parts(
        &self,
        parts: &[Arguments],
        budget: &dyn Budget,
    ) -> Result<Vec<ArrayRef>> {
        let ranking = match &self.0 {
            Kind::Ranking(ranking) => ranking,
            Kind::Measure(measure) => return measure.values(parts, budget),
        };
        let all = 0..parts.iter().map(|part| part.rows).sum();
        let (values, mut start) = (ranking.values(parts, &[all], budget)?, 0);
        let of_part = |part: &Arguments| {
            start += part.rows;
            values.slice(start - part.rows, part.rows)
        };
        Ok(parts.iter().map(of_part).collect())
    }
}

/// Concatenates `arrays`, of which there must be one.
pub(super) fn joined(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(concat(&Vec::from_iter(arrays.iter().map(AsRef::as_ref)))?)
}
