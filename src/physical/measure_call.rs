//! A checked call of one of the measures, which turns its arguments into what the algorithms take.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::ColumnarValue;

use super::arguments::{self, Arguments, Constant};
use super::{checks, quantities, scope};
use crate::logical::{Function, SkylineCall};
use skyline_core::dominance::{Budget, Direction};
use skyline_core::measures::{self, Costs};

/// A call of any function but `skyline`, `approx_skyline` and `skyline_rank`.
#[derive(Debug)]
pub(super) struct MeasureCall {
    /// The positions of the arguments.
    call: SkylineCall<usize>,
    /// The name and the type of each argument.
    fields: Vec<FieldRef>,
    /// The result of [`Self::constants`], if those are literals.
    literals: Option<Vec<f64>>,
    /// The call as a warning shows it.
    pub text: String,
}

impl MeasureCall {
    /// Checks a call whose arguments have these `fields`. `known` has the values of the arguments
    /// in any rows, or at least those of the directions.
    pub fn try_new(function: Function, fields: &[FieldRef], known: &Arguments) -> Result<Self> {
        let parts = std::slice::from_ref(known);
        let call = arguments::parse(function, fields, parts)?;
        for criterion in call.criteria.iter().map(|c| &fields[c.0]) {
            match function.is_numeric() {
                true => quantities::check_criterion(function, criterion)?,
                false => checks::criterion(criterion.name(), criterion.data_type())?,
            }
        }

        let (mut literals, mut texts) = (Vec::new(), Vec::new());
        for (&(position, direction), &constant) in call.criteria.iter().zip(&call.constants) {
            let written = match &known.values[constant] {
                ColumnarValue::Scalar(value) => {
                    literals.push(number(function, &fields[position], direction, value)?);
                    value.to_string()
                }
                ColumnarValue::Array(_) => fields[constant].name().clone(),
            };
            let direction = direction.keyword().to_lowercase();
            texts.push(format!(
                "{}, '{direction}', {written}",
                fields[position].name()
            ));
        }
        Ok(Self {
            literals: (literals.len() == call.constants.len()).then_some(literals),
            text: format!("{}({})", function.name(), texts.join(", ")),
            fields: fields.to_vec(),
            call,
        })
    }

    /// Returns the units, or the reference as costs, of a group with these `parts`, which must have
    /// a row. They may differ between groups, but not between the rows of one.
    pub fn constants(&self, parts: &[Arguments]) -> Result<Vec<f64>> {
        if let Some(literals) = &self.literals {
            return Ok(literals.clone());
        }
        let function = self.call.function;
        let constant = |(&(criterion, direction), &position): (&(usize, Direction), &usize)| {
            let criterion = &self.fields[criterion];
            match arguments::constant(parts, position) {
                Constant::Is(value) => number(function, criterion, direction, &value),
                Constant::Varies | Constant::Unknown => plan_err!(
                    "the {} of {} in {} must be a constant, or the same in all rows of a group, \
                     but {} is not",
                    function.constant().unwrap_or_default(),
                    criterion.name(),
                    function.name(),
                    self.fields[position].name()
                ),
            }
        };
        let pairs = self.call.criteria.iter().zip(&self.call.constants);
        pairs.map(constant).collect()
    }

    /// Returns the costs of each criterion in the rows of `part`.
    pub fn costs(&self, part: &Arguments) -> Result<Vec<Costs>> {
        let costs = |&(position, direction): &(usize, Direction)| {
            let values = quantities::doubles(&part.array(position)?)?;
            Ok(measures::costs(&values, direction))
        };
        self.call.criteria.iter().map(costs).collect()
    }

    /// Returns the value of a window function for each row of one group, part by part. The group
    /// must have a row.
    pub fn values(&self, parts: &[Arguments], budget: &dyn Budget) -> Result<Vec<ArrayRef>> {
        if self.call.function == Function::BeatenBy {
            let (mut positions, directions): (Vec<_>, Vec<_>) =
                self.call.criteria.iter().copied().unzip();
            positions.extend(&self.call.parameters);
            let columns = |part: &Arguments| -> Result<Vec<_>> {
                positions.iter().map(|&at| part.array(at)).collect()
            };
            let parts = parts.iter().map(columns).collect::<Result<Vec<_>>>()?;
            return Ok(measures::beaten_by(&parts, &directions, budget)?);
        }

        let (constants, memory) = (self.constants(parts)?, budget.fork());
        let rows: usize = parts.iter().map(|part| part.rows).sum();
        memory.resize(8 * rows * self.call.criteria.len())?;
        let parts = parts.iter().map(|part| self.costs(part));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let values = match self.call.function {
            Function::Contribution => {
                for part in &parts {
                    scope::tally(&self.text, measures::count_inside(part, &constants));
                }
                measures::contributions(&parts, &constants, budget)?
            }
            Function::Crowding => measures::crowding_distances(&parts, budget)?,
            Function::Knee => measures::knee_scores(&parts, budget)?,
            Function::Gap => measures::gaps(&parts, &constants, budget)?,
            other => return internal_err!("{} is no measure of a row", other.name()),
        };
        let shared = |values: Float64Array| Arc::new(values) as ArrayRef;
        Ok(values.into_iter().map(shared).collect())
    }
}

/// Returns the unit of `criterion` as a double, or its reference as a cost.
fn number(
    function: Function,
    criterion: &FieldRef,
    direction: Direction,
    value: &ScalarValue,
) -> Result<f64> {
    let number = quantities::constant(function, criterion, value)?;
    let is_negated = function != Function::Gap && direction == Direction::Max;
    // Adding 0 turns −0.0 into 0.0.
    Ok(if is_negated { -number } else { number } + 0.0)
}
