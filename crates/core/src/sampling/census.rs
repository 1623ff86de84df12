//! Finds out where the rows of each `DIFF` group lie, so that no group can hide from a sample.
//!
//! A [`Census`] cuts the table into *parts*, and bounds the rows of each group in each part. It
//! takes the cheapest way that works for each stretch of the table:
//!
//! ```text
//! segment   city by its statistics     parts                      cost
//!    0      = Oslo                     one, all Oslo              nothing
//!    1      Bergen..Oslo
//!           page 0  = Bergen           one, all Bergen            the page index
//!           page 1  Bergen..Oslo       a block: 12 Bergen,        a read of `city`, and of the
//!                                               988 Oslo          columns of the filters
//! ```
//!
//! The invariant is that every matching row lies in a part that lists the row's group, and that no
//! part has more matching rows of a group than it lists.

use std::future::ready;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::source::in_order;
use super::unread::cut;
use super::{Piece, Source, Summary, starts};
use crate::dominance::{Budget, Direction, GroupCounts, GroupNumbering, GroupTally, Order, Result};

/// With more groups than this, most blocks would be read for one group or another.
const MOST_GROUPS: usize = 1 << 16;
/// The most memory that a census may take, and likewise the records of its groups' bets, even if
/// the budget would allow more.
pub(super) const MOST_BYTES: usize = 256 << 20;
/// The number of segments whose page statistics are tried, to learn whether those are of use.
const PROBED_SEGMENTS: usize = 16;

/// Some neighbouring rows, and the groups that they belong to.
pub(super) struct Part {
    pub piece: Piece,
    pub groups: PartGroups,
}

/// The groups of a [`Part`].
pub(super) enum PartGroups {
    /// All rows are of this group, though not all need match. The part may have many blocks.
    One(u32),
    /// The part is one block, with exactly these matching rows in each group.
    Counted(GroupCounts),
}

impl Part {
    /// Returns the most matching rows that each group can have in `rows` rows of the part. A
    /// counted part is never split, so `rows` is then all of it or none.
    pub fn bounds(&self, rows: u64) -> impl Iterator<Item = (usize, u64)> {
        let (one, counted) = match &self.groups {
            _ if rows == 0 => (None, &[][..]),
            PartGroups::One(group) => (Some((*group, rows)), &[][..]),
            PartGroups::Counted(counts) => (None, counts.as_slice()),
        };
        let all = one.into_iter().chain(counted.iter().copied());
        all.map(|(group, rows)| (group as usize, rows))
    }
}

/// The parts of a table that may have matching rows, in the table's order of segments.
pub(super) struct Census {
    pub parts: Vec<Part>,
    pub numbering: Arc<GroupNumbering>,
    /// The reservation for the parts.
    pub memory: Box<dyn Budget>,
}

impl Census {
    /// Takes the census. Returns `None` if it has too many groups for a sample to pay, or does not
    /// fit in memory.
    pub async fn take<S: Source>(source: &Arc<S>, order: &Arc<Order>) -> Result<Option<Self>> {
        let numbering = Arc::new(GroupNumbering::new(order, &source.schema())?);
        let (mut parts, mixed) = by_statistics(&source.summary()?, order, &numbering)?;

        let counter = Arc::new(Counter {
            uses_pages: source.is_remote() || pages_tell(source, &mixed).await?,
            order: order.clone(),
            numbering: numbering.clone(),
            starts: starts(source.segments()),
            memory: Mutex::new((Some(0), source.budget())),
        });
        let shared = counter.clone();
        let count = move |source, segment| shared.clone().parts_of(source, segment);
        let mut counted = in_order(source, mixed, count);
        while counter.is_affordable()
            && let Some(more) = counted.try_next().await?
        {
            parts.extend(more);
        }
        let (Some(bytes), true) = (counter.memory.lock().0, numbering.len() <= MOST_GROUPS) else {
            return Ok(None);
        };
        counter.memory.lock().1.resize(0)?;
        let memory = source.budget();
        Ok(memory.resize(bytes).is_ok().then_some(Self {
            parts,
            numbering,
            memory,
        }))
    }
}

/// Returns whether the page summary of one of a few `mixed` segments spares the census some reading.
/// If none does, no summary is used, since on local files they add about a fifth to its cost.
async fn pages_tell<S: Source>(source: &Arc<S>, mixed: &[Piece]) -> Result<bool> {
    let step = mixed.len().div_ceil(PROBED_SEGMENTS).max(1);
    let tells = |source: Arc<S>, whole| async move {
        let tells = |pages: Summary| {
            let is_uniform = pages
                .groups
                .is_some_and(|groups| groups.known.contains(&true));
            is_uniform || pages.may_match.contains(&false)
        };
        Ok(source.page_summary(whole).await?.is_some_and(tells))
    };
    let probed = mixed.iter().step_by(step).cloned().collect();
    in_order(source, probed, tells).try_any(ready).await
}

/// Makes a part of each piece that statistics show to be all of one group. Also returns the other
/// pieces in which a row may match.
fn by_statistics(
    summary: &Summary,
    order: &Order,
    numbering: &GroupNumbering,
) -> Result<(Vec<Part>, Vec<Piece>)> {
    let matching = (0..summary.pieces.len()).filter(|&piece| summary.may_match[piece]);
    let is_uniform = |&piece: &usize| {
        summary
            .groups
            .as_ref()
            .is_some_and(|groups| groups.known[piece])
    };
    let (uniform, mixed): (Vec<_>, Vec<_>) = matching.partition(is_uniform);
    let mixed = mixed
        .into_iter()
        .map(|piece| summary.pieces[piece].clone())
        .collect();
    let Some(groups) = summary.groups.as_ref().filter(|_| !uniform.is_empty()) else {
        return Ok((Vec::new(), mixed));
    };

    let indices = uniform
        .iter()
        .map(|&piece| piece as u32)
        .collect::<arrow::array::UInt32Array>();
    let mut keys = arrow::compute::take_arrays(&groups.best, &indices, None)?.into_iter();
    let value = |direction| -> ArrayRef {
        let key = (direction == Direction::Diff)
            .then(|| keys.next())
            .flatten();
        key.unwrap_or_else(|| new_null_array(&DataType::Null, uniform.len()))
    };
    let values: Vec<_> = order.directions().into_iter().map(value).collect();
    let part = |(&piece, group): (&usize, i64)| Part {
        piece: summary.pieces[piece].clone(),
        groups: PartGroups::One(group as u32),
    };
    let numbers = numbering.number(&values)?.into_rows();
    Ok((uniform.iter().zip(numbers).map(part).collect(), mixed))
}

/// What the tasks that count the groups of mixed segments share.
struct Counter {
    /// Whether page statistics are looked at before a segment is read.
    uses_pages: bool,
    order: Arc<Order>,
    numbering: Arc<GroupNumbering>,
    /// The position of each segment's first row.
    starts: Vec<u64>,
    /// The bytes of the parts so far, or `None` once those are too many, and their reservation.
    memory: Mutex<(Option<usize>, Box<dyn Budget>)>,
}

impl Counter {
    /// Returns whether the census is still worth finishing. Once false, it stays false.
    fn is_affordable(&self) -> bool {
        self.memory.lock().0.is_some() && self.numbering.len() <= MOST_GROUPS
    }

    /// Reserves a counted part. It asks for twice the bytes, to leave room for the sample.
    fn reserve(&self, counts: &GroupCounts) {
        let (bytes, budget) = &mut *self.memory.lock();
        let more = bytes.map(|bytes| bytes + size_of::<Part>() + size_of_val(counts.as_slice()));
        *bytes = more.filter(|&bytes| bytes <= MOST_BYTES && budget.resize(2 * bytes).is_ok());
    }

    /// Returns the parts of a whole segment whose statistics do not show a single group.
    async fn parts_of<S: Source>(
        self: Arc<Self>,
        source: Arc<S>,
        whole: Piece,
    ) -> Result<Vec<Part>> {
        let (segment, mut runs, mut parts) = (whole.segment, vec![whole.rows.clone()], Vec::new());
        if self.uses_pages
            && let Some(pages) = source.page_summary(whole).await?
        {
            (parts, _) = by_statistics(&pages, &self.order, &self.numbering)?;
            let unmatched = pages
                .pieces
                .iter()
                .zip(&pages.may_match)
                .filter(|page| !page.1);
            for page in parts
                .iter()
                .map(|part| &part.piece)
                .chain(unmatched.map(|page| page.0))
            {
                cut(&mut runs, &page.rows);
            }
        }
        let mut blocks = Vec::new();
        for run in &runs {
            let mut start = run.start;
            while start < run.end {
                let end = source.block_at(segment, start).await?.rows.end.min(run.end);
                blocks.push(std::mem::replace(&mut start, end)..end);
            }
        }

        let (mut blocks, mut tally) = (blocks.into_iter().peekable(), GroupTally::default());
        let mut end_block = |rows, tally: &mut GroupTally| {
            let counts = tally.take();
            if !counts.is_empty() {
                self.reserve(&counts);
                parts.push(Part {
                    piece: Piece { segment, rows },
                    groups: PartGroups::Counted(counts),
                });
            }
        };
        let mut batches = source.skim_groups(segment, runs).await?;
        // The caller throws away a census that is not affordable, so this one may be left unfinished.
        while self.is_affordable()
            && let Some(batch) = batches.try_next().await?
        {
            let positions = batch.positions();
            if positions.is_empty() {
                continue;
            }
            let (numbers, mut start) = (self.numbering.number(&batch.values(&self.order))?, 0);
            while let Some(block) = blocks.peek() {
                let past = self.starts[segment] + block.end as u64;
                let end = positions.partition_point(|&position| position < past);
                tally.add_rows(&numbers, start..end);
                if end == positions.len() {
                    break;
                }
                end_block(block.clone(), &mut tally);
                (start, _) = (end, blocks.next());
            }
        }
        blocks
            .take(1)
            .for_each(|block| end_block(block, &mut tally));
        Ok(parts)
    }
}
