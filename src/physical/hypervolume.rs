//! The accumulator of the aggregate `hypervolume`.
//!
//! Its state is the reference point and a superset of the front. So DataFusion reduces each
//! partition where it is, and only the final stage computes a volume.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::Accumulator;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::format_state_name;
use datafusion::physical_expr::expressions::Literal;

use super::arguments::Arguments;
use super::measure_call::MeasureCall;
use super::scope;
use crate::logical::Function;
use skyline_core::measures::{Hypervolume, count_inside};

/// The hypervolume of one group.
pub(crate) struct HypervolumeAccumulator {
    /// The name and the type of each argument.
    fields: Vec<FieldRef>,
    /// The checked call. It waits for the first rows unless the directions are literals.
    call: Option<MeasureCall>,
    /// The volume, once the reference is known.
    volume: Option<Hypervolume>,
}

impl HypervolumeAccumulator {
    pub fn try_new(args: &AccumulatorArgs) -> Result<Self> {
        let fields = args.expr_fields.to_vec();
        let mut directions = args.exprs.iter().skip(1).step_by(3);
        let call = directions.all(|word| word.is::<Literal>()).then(|| {
            let known = Arguments::of_literals(args.exprs, &fields);
            MeasureCall::try_new(Function::Hypervolume, &fields, &known)
        });
        Ok(Self {
            call: call.transpose()?,
            fields,
            volume: None,
        })
    }

    /// Returns the fields of [`Accumulator::state`], for an aggregate with this `name`.
    pub fn state_fields(name: &str) -> Vec<FieldRef> {
        let list = |part| {
            let item = Field::new_list_field(DataType::Float64, true);
            Arc::new(Field::new_list(format_state_name(name, part), item, true))
        };
        vec![list("reference"), list("points")]
    }
}

/// Returns the volume in `slot`, which is created if need be. Fails if it has another reference.
fn with_reference<'a>(
    slot: &'a mut Option<Hypervolume>,
    reference: &[f64],
) -> Result<&'a mut Hypervolume> {
    let volume = slot.get_or_insert_with(|| Hypervolume::new(reference.to_vec()));
    if volume.reference() != reference {
        return plan_err!(
            "each reference in hypervolume must be a constant, or the same in all rows of a group"
        );
    }
    Ok(volume)
}

impl Accumulator for HypervolumeAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let Some(rows) = values.first().map(|v| v.len()).filter(|&rows| rows > 0) else {
            return Ok(());
        };
        let part = Arguments::of_arrays(values, rows);
        let call = match &mut self.call {
            Some(call) => call,
            none => none.insert(MeasureCall::try_new(
                Function::Hypervolume,
                &self.fields,
                &part,
            )?),
        };
        let reference = call.constants(std::slice::from_ref(&part))?;
        let (volume, costs) = (
            with_reference(&mut self.volume, &reference)?,
            call.costs(&part)?,
        );
        // One row inside the reference is enough to rule out the warning.
        if !volume.has_rows_inside() {
            scope::tally(&call.text, count_inside(&costs, &reference));
        }
        Ok(scope::with_budget(|budget| volume.push(&costs, budget))?)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let list = |values: Option<&[f64]>| {
            let values = Arc::new(Float64Array::from(values.unwrap_or_default().to_vec()));
            SingleRowListArrayBuilder::new(values).build_list_scalar()
        };
        let volume = self.volume.as_ref();
        Ok(vec![
            list(volume.map(Hypervolume::reference)),
            list(volume.map(Hypervolume::state)),
        ])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let lists = |index: usize| states[index].as_list::<i32>().iter();
        for (reference, points) in lists(0).zip(lists(1)) {
            // A partition without rows has not learned the reference.
            if let (Some(reference), Some(points)) = (reference.filter(|r| !r.is_empty()), points) {
                let reference = reference.as_primitive::<Float64Type>().values();
                let points = points.as_primitive::<Float64Type>().values();
                let volume = with_reference(&mut self.volume, reference)?;
                scope::with_budget(|budget| volume.merge(points, budget))?;
            }
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let volume = match &mut self.volume {
            Some(volume) => scope::with_budget(|budget| volume.volume(budget))?,
            None => 0.0,
        };
        Ok(ScalarValue::Float64(Some(volume)))
    }

    fn size(&self) -> usize {
        // The checked call takes about this much for each argument.
        let call = 48 * self.fields.len();
        size_of::<Self>() + call + self.volume.as_ref().map_or(0, Hypervolume::bytes)
    }
}

impl fmt::Debug for HypervolumeAccumulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HypervolumeAccumulator")
            .field(&self.call)
            .finish()
    }
}
