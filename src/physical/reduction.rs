//! What one stage makes of the rows of one partition.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::budget::Answer;
use super::handover;
use super::spec::SkylineSpec;
use crate::output;
use skyline_core::dominance::{Budget, Choice, RankedRows, Skyline};
use skyline_core::sampling::{Picked, Priorities, Reservoir, Sample, Witnesses};

/// A partition's number goes above these bits of a row's number.
const ROW_BITS: u32 = 44;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// The skyline of each partition, with all of the input's columns.
    Partial,
    /// The skyline of the partial ones.
    Final,
    /// The skyline of this many of the input's rows.
    Sample(usize),
}

pub(super) struct Reduction {
    spec: Arc<SkylineSpec>,
    stage: Stage,
    skyline: Skyline,
    sample: Option<Reservoir>,
    /// Only for `PICK`.
    witnesses: Option<Witnesses>,
    priorities: Priorities,
    /// The number of the partition's first row.
    base: u64,
    input_rows: u64,
    budget: Box<dyn Budget>,
}

pub(super) struct Reduced {
    /// `None` if there were no rows.
    pub settled: Option<RankedRows>,
    pub picked: Option<Picked>,
    /// For the final stage of `PICK`, those of the partial stage.
    pub input_rows: u64,
}

impl Reduction {
    pub fn new(
        spec: Arc<SkylineSpec>,
        stage: Stage,
        partition: usize,
        budget: Box<dyn Budget>,
    ) -> Self {
        let seed = spec.draw_seed();
        Self {
            sample: match stage {
                Stage::Sample(rows) => Some(Reservoir::new(rows, seed, budget.fork())),
                Stage::Partial | Stage::Final => None,
            },
            witnesses: (spec.pick).map(|_| Witnesses::new(spec.order.directions(), budget.fork())),
            // Not those of the sample, which would then count its own coverage.
            priorities: Priorities::new(!seed),
            base: (partition as u64) << ROW_BITS,
            input_rows: 0,
            budget: budget.fork(),
            skyline: Skyline::new(Arc::new(spec.order.clone()), budget),
            spec,
            stage,
        }
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        if let (Stage::Final, Some(witnesses)) = (self.stage, &mut self.witnesses) {
            let (rows, input_rows) = handover::receive(batch, &self.spec.order, witnesses)?;
            self.input_rows += input_rows;
            return Ok(self.skyline.push(&rows)?);
        }
        let first = self.base + self.input_rows;
        let numbers = first..first + batch.num_rows() as u64;
        self.input_rows += batch.num_rows() as u64;
        if let Some(witnesses) = &mut self.witnesses {
            let priorities = numbers.clone().map(|number| self.priorities.of(number));
            witnesses.push(self.spec.order.values(batch), priorities)?;
        }
        match &mut self.sample {
            Some(sample) => Ok(sample.push(batch, numbers)?),
            None => Ok(self.skyline.push(batch)?),
        }
    }

    pub fn finish(&mut self) -> Result<Reduced> {
        let sample = self.sample.take().map(Reservoir::finish).transpose()?;
        for batch in sample.iter().flatten() {
            self.skyline.push(batch)?;
        }
        let settled = self.skyline.finish()?;

        let mut picked = None;
        if let (Some(settled), Some(count)) = (&settled, self.spec.pick)
            && let Some(witnesses) = self.witnesses.as_mut()
            && self.stage != Stage::Partial
        {
            let (order, budget) = (&self.spec.order, self.budget.as_ref());
            let choice = Choice::new(order, &settled.rows, count)?;
            let none = || Sample::empty(&order.values(&settled.rows));
            let sample = witnesses.sample(true)?.unwrap_or_else(none);
            picked = Some(sample.pick(&choice, budget)?);
        }
        Ok(Reduced {
            settled,
            picked,
            input_rows: self.input_rows,
        })
    }

    pub fn into_batches(
        mut self,
        reduced: Reduced,
        schema: SchemaRef,
        batch_size: usize,
    ) -> Result<Answer> {
        let Some(mut settled) = reduced.settled else {
            return Ok(futures::stream::empty().boxed());
        };
        if let Some(picked) = reduced.picked {
            settled.keep(picked.rows)?;
        }
        let (mut columns, rows) = (settled.rows.columns().to_vec(), settled.rows.num_rows());
        let mut handed_over = (Vec::new(), 0);
        if self.stage != Stage::Partial {
            columns.truncate(self.spec.outputs);
            columns.extend((self.spec.rank.iter()).map(|_| output::rank_column(&settled.ranks)));
        } else if let Some(witnesses) = &mut self.witnesses {
            columns.extend(handover::beside_skyline(rows, self.input_rows));
            handed_over = handover::of_witnesses(&schema, &self.spec.order, witnesses)?;
        }

        let batches =
            [(columns, rows), handed_over]
                .into_iter()
                .flat_map(move |(columns, rows)| {
                    output::batches(schema.clone(), columns, rows, batch_size)
                });
        // It holds the reservations.
        Ok((futures::stream::iter(batches).inspect(move |_| _ = &self)).boxed())
    }
}
