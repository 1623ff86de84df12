//! What is kept of one block that has been read: its count, and the rows that may improve the answer.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;

use super::Source;
use super::betting::Count;
use super::unread::Taken;
use crate::dominance::{
    Front, FrontVersion, Order, Result, Skyline, TransientReservation, bytes, thinned,
};

/// Of a larger block, only its own skyline waits to be merged, so that memory stays bounded.
const MOST_UNREDUCED_ROWS: u64 = 32_768;

/// Why a block is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Drawn,
    /// It places no bet, so its uncovered rows are not counted.
    Promising,
}

pub(super) struct Block {
    pub count: Count,
    /// The rows that may improve on the answer.
    pub candidates: Vec<(RecordBatch, FrontVersion)>,
    /// Every row of a drawn block that got past the front, unless it is too large.
    pub survivors: Option<Vec<RecordBatch>>,
    _memory: Option<TransientReservation>,
}

impl Block {
    pub async fn read<S: Source>(
        source: Arc<S>,
        (block, purpose): (Taken, Purpose),
        front: Arc<Front>,
        order: Arc<Order>,
    ) -> Result<Self> {
        let mut count = Count {
            rows: block.rows(),
            matching: 0,
            uncovered: 0,
        };
        let is_unreduced = count.rows <= MOST_UNREDUCED_ROWS;
        let (mut survivors, mut candidates) = (Vec::new(), Vec::new());
        let mut reduced = Skyline::new(order.clone(), source.budget()).with_patience(front.len());
        let mut reduced_clearance = FrontVersion::of(&front);
        let mut batches = source.skim(block.segment, block.runs).await?;
        while let Some(batch) = batches.try_next().await? {
            count.matching += batch.positions().len() as u64;
            let (rows, checked_against) = match purpose {
                Purpose::Promising => front.sift(&batch.values(&order))?,
                Purpose::Drawn => {
                    let (rows, uncovered) = front.verify(&batch.values(&order))?;
                    count.uncovered += uncovered as u64;
                    (rows, FrontVersion::of(&front))
                }
            };
            if rows.is_empty() {
                continue;
            }
            let rows = batch.select(rows)?;
            if is_unreduced {
                candidates.push((thinned(&order, &rows)?, checked_against));
                survivors.extend((purpose == Purpose::Drawn).then_some(rows));
            } else {
                reduced.push(&rows)?;
                if !checked_against.is(&front) {
                    reduced_clearance = checked_against;
                }
            }
        }
        let cleared = |rows| (rows, reduced_clearance.clone());
        candidates.extend(reduced.take_candidates().into_iter().map(cleared));
        let kept = candidates.iter().map(|(rows, _)| rows).chain(&survivors);
        Ok(Self {
            _memory: source.budget().reserve_transient(kept.map(bytes).sum()),
            count,
            candidates,
            survivors: is_unreduced.then_some(survivors),
        })
    }
}
