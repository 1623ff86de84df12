//! The work that one stage of a `SkylineExec` does on the rows of one partition.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::budget::AnswerStream;
use super::handover;
use super::spec::SkylineSpec;
use crate::output;
use skyline_core::dominance::{Budget, Picker, RankedRows, Skyline};
use skyline_core::sampling::{Picked, Priorities, Reservoir, WitnessSample, Witnesses};

/// The number of low bits of a row's number that count the rows within a partition. The partition's
/// number goes above them, so that rows of different partitions get different random priorities.
const ROW_BITS: u32 = 44;

/// The part that a `SkylineExec` plays in its plan. `EXPLAIN` shows the names of the variants.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Computes the skyline of each partition, with all of the input's columns.
    Partial,
    /// Computes the skyline of the partial skylines, which is the answer.
    Final,
    /// Computes the skyline of a uniform sample of this many of the input's rows, in a single
    /// stage.
    Sample(usize),
}

/// The state of one stage for one partition. Call [`Self::push`] for each batch, then
/// [`Self::finish`], and then [`Self::into_batches`].
pub(super) struct Reduction {
    spec: Arc<SkylineSpec>,
    stage: Stage,
    skyline: Skyline,
    /// The rows sampled so far, for [`Stage::Sample`] only.
    sample: Option<Reservoir>,
    /// The rows on which `PICK` counts coverage, for a query with `PICK` only.
    witnesses: Option<Witnesses>,
    /// The random priority of each row, by its number. The rows with the lowest become witnesses.
    priorities: Priorities,
    /// The number of the partition's first row.
    base: u64,
    /// The number of rows of the skyline's input that have been seen, or reported by the partial
    /// stage.
    input_rows: u64,
    budget: Box<dyn Budget>,
}

/// The result of a [`Reduction`] that has seen all of its input.
pub(super) struct Reduced {
    /// The skyline, or `None` if there were no rows.
    pub ranked: Option<RankedRows>,
    /// The rows of the skyline that `PICK` chose. The partial stage picks none.
    pub picked: Option<Picked>,
    /// The number of input rows. For the final stage of `PICK`, these are the rows that the partial
    /// stage took in.
    pub input_rows: u64,
}

impl Reduced {
    /// Drops the rows that `PICK` did not choose.
    pub fn keep_picked(&mut self) -> Result<()> {
        if let (Some(ranked), Some(picked)) = (&mut self.ranked, self.picked.take()) {
            ranked.keep(picked.rows)?;
        }
        Ok(())
    }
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
            // The seed must differ from the sample's. Otherwise the witnesses would be the sampled
            // rows, and the sample would count its own coverage.
            priorities: Priorities::new(!seed),
            base: (partition as u64) << ROW_BITS,
            input_rows: 0,
            budget: budget.fork(),
            skyline: Skyline::new(Arc::new(spec.order.clone()), budget),
            spec,
            stage,
        }
    }

    /// Takes in the next batch of the partition.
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

    /// Completes the skyline after the last batch, and picks from it if this stage is the one to.
    pub fn finish(&mut self) -> Result<Reduced> {
        let sample = self.sample.take().map(Reservoir::finish).transpose()?;
        for batch in sample.iter().flatten() {
            self.skyline.push(batch)?;
        }
        let ranked = self.skyline.finish()?;

        let mut picked = None;
        if let (Some(ranked), Some(count)) = (&ranked, self.spec.pick)
            && let Some(witnesses) = self.witnesses.as_mut()
            && self.stage != Stage::Partial
        {
            let (order, budget) = (&self.spec.order, self.budget.as_ref());
            let choice = Picker::new(order, &ranked.rows, count)?;
            let none = || WitnessSample::empty(&order.values(&ranked.rows));
            let sample = witnesses.sample(true)?.unwrap_or_else(none);
            picked = Some(sample.pick(&choice, budget)?);
        }
        Ok(Reduced {
            ranked,
            picked,
            input_rows: self.input_rows,
        })
    }

    /// Turns the rows of `reduced` into the stage's output, with the columns of `schema`.
    ///
    /// The partial stage keeps all of its columns, and under `PICK` adds those of [`handover`]. The
    /// other stages keep only the answer's columns, and add the rank if there is one.
    pub fn into_batches(
        mut self,
        reduced: Reduced,
        schema: SchemaRef,
        batch_size: usize,
    ) -> Result<AnswerStream> {
        let Some(ranked) = reduced.ranked else {
            return Ok(futures::stream::empty().boxed());
        };
        let (mut columns, rows) = (ranked.rows.columns().to_vec(), ranked.rows.num_rows());
        let mut handed_over = (Vec::new(), 0);
        if self.stage != Stage::Partial {
            columns.truncate(self.spec.outputs);
            columns.extend((self.spec.rank.iter()).map(|_| output::rank_column(&ranked.ranks)));
        } else if let Some(witnesses) = &mut self.witnesses {
            columns.extend(handover::added_columns(rows, self.input_rows));
            handed_over = handover::witness_columns(&schema, &self.spec.order, witnesses)?;
        }

        let batches =
            [(columns, rows), handed_over]
                .into_iter()
                .flat_map(move |(columns, rows)| {
                    output::batches(schema.clone(), columns, rows, batch_size)
                });
        // `self` owns the memory reservations for these rows, so the stream keeps it alive.
        Ok((futures::stream::iter(batches).inspect(move |_| _ = &self)).boxed())
    }
}
