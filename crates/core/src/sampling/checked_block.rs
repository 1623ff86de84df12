//! Reads one block for the loop in `blocks.rs`, and checks its rows against the front.
//!
//! This work runs for many blocks at once. It reduces each block to a [`CheckedBlock`]: the counts
//! for the bet, and the few rows that may improve the answer.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;

use super::Source;
use super::betting::BlockCounts;
use super::draw_queue::TakenBlock;
use super::pace::Pace;
use crate::dominance::{
    Front, FrontVersion, GroupCounts, GroupNumbering, GroupTally, Order, Result, Skyline,
    TransientReservation, bytes, select, thinned,
};

/// The most rows that a block may have and still keep all of its survivors. A larger block is
/// reduced to its own skyline as it is read, so that the memory waiting to be merged stays bounded.
const MOST_UNREDUCED_ROWS: u64 = 32_768;

/// The reason for reading a block, which decides whether its uncovered rows must be counted.
#[derive(Clone)]
pub(super) enum ReadPurpose {
    /// The block was drawn at random, and will place a bet.
    Drawn,
    /// The block was drawn at random, and will place a bet for each of its groups.
    DrawnPerGroup(Arc<GroupNumbering>),
    /// The block was chosen for its statistics. It places no bet, so its uncovered rows are not
    /// counted.
    Promising,
}

/// What remains of a block after its rows have been compared with a front.
pub(super) struct CheckedBlock {
    pub segment: usize,
    pub count: BlockCounts,
    /// The uncovered rows of each group, if the block was drawn per group.
    pub uncovered: GroupCounts,
    /// The rows that may improve the answer. Each batch names the front that is known to dominate
    /// none of its rows, so that the skyline need not repeat that check.
    pub candidates: Vec<(RecordBatch, FrontVersion)>,
    /// Every row of a drawn block that the front did not dominate, kept so that the uncovered rows
    /// can be recounted against a newer answer. The candidates will not do for that, because they
    /// are thinned. This is `None` if the block has more than [`MOST_UNREDUCED_ROWS`] rows.
    pub survivors: Option<Vec<RecordBatch>>,
    /// The reservation for the kept rows while the block waits for its turn to be merged.
    _memory: Option<TransientReservation>,
}

impl CheckedBlock {
    /// Skims `block` from `source`, and compares its matching rows with `front`.
    pub async fn read<S: Source>(
        source: Arc<S>,
        (block, purpose): (TakenBlock, ReadPurpose),
        front: Arc<Front>,
        order: Arc<Order>,
    ) -> Result<Self> {
        let (segment, fetched, block) = (block.rows.segment, block.fetched, block.rows);
        let mut count = BlockCounts {
            rows: block.rows(),
            matching: 0,
            uncovered: 0,
        };
        let is_unreduced = count.rows <= MOST_UNREDUCED_ROWS;
        let (mut survivors, mut candidates) = (Vec::new(), Vec::new());
        let mut reduced =
            Skyline::new(order.clone(), source.budget()).with_first_merge_at(front.len());
        let mut reduced_version = FrontVersion::of(&front);
        let mut tally = GroupTally::default();
        let mut batches = match fetched {
            Some(batches) => batches,
            None => source.skim(segment, block.runs).await?,
        };
        while let Some(batch) = batches.try_next().await? {
            count.matching += batch.positions().len() as u64;
            // A bet needs the exact count that `verify` gives. `sift` is cheaper, but may let
            // dominated rows through.
            let (rows, checked_against) = match &purpose {
                ReadPurpose::Promising => front.sift(&batch.values(&order))?,
                ReadPurpose::Drawn | ReadPurpose::DrawnPerGroup(_) => {
                    let (rows, uncovered) = front.verify(&batch.values(&order))?;
                    count.uncovered += uncovered as u64;
                    (rows, FrontVersion::of(&front))
                }
            };
            if rows.is_empty() {
                continue;
            }
            let rows = batch.select(rows)?;
            if let ReadPurpose::DrawnPerGroup(numbering) = &purpose {
                let uncovered = select(&rows, front.uncovered(&order.values(&rows))?)?;
                let numbers = numbering.number(&order.values(&uncovered))?;
                tally.add_rows(&numbers, 0..uncovered.num_rows());
            }
            if is_unreduced {
                candidates.push((thinned(&order, &rows)?, checked_against));
                survivors.extend(matches!(purpose, ReadPurpose::Drawn).then_some(rows));
            } else {
                reduced.push(&rows)?;
                // The reduced rows mix all batches, so they count as checked against `front` only
                // if every batch was.
                if !checked_against.is(&front) {
                    reduced_version = checked_against;
                }
            }
        }
        let with_version = |rows| (rows, reduced_version.clone());
        candidates.extend(reduced.take_candidates().into_iter().map(with_version));
        let kept = candidates.iter().map(|(rows, _)| rows).chain(&survivors);
        Ok(Self {
            _memory: source.budget().reserve_transient(kept.map(bytes).sum()),
            segment,
            count,
            uncovered: tally.take(),
            candidates,
            survivors: is_unreduced.then_some(survivors),
        })
    }

    /// Pushes the candidates into `skyline`, and tells `pace` what that costs now and later.
    pub fn merge_into(self, skyline: &mut Skyline, pace: &mut Pace, late_share: f64) -> Result<()> {
        for (rows, checked_against) in &self.candidates {
            pace.time_merge(|| skyline.push_sifted(rows, checked_against))?;
        }
        if !self.candidates.is_empty() {
            pace.add_answer_block(late_share);
        }
        Ok(())
    }
}
