//! A frozen set of rows, indexed to tell quickly which other rows they beat.
//!
//! A batch passes up to three filters, each slower and more exact than the one before:
//!
//! 1. The *champion*, if there is one, is a single row that dominates nearly all of the input. It
//!    is compared with the raw values, before any key is stored.
//! 2. The [`Sieve`] removes most of the other dominated rows, by their keys.
//! 3. The [`Index`] decides exactly for the rows that are left.
//!
//! The first two remove only dominated rows, so they affect speed alone. They work on *links*,
//! which are keys with a column for each link of a `THEN` chain. Only the rows that reach the index
//! have their chains folded. Without chains, links and keys are the same.
//!
//! Where the sieve removes little, the index is first asked about the corners of runs of rows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take_arrays;

use super::index::Index;
use super::kernels::{LANES, Relation};
use super::keys::Keys;
use super::keys::encoder::Encoder;
use super::keys::groups::Groups;
use super::keys::packed::PackedKeys;
use super::repeats::retain_alike;
use super::result::Result;
use super::sieve::Sieve;
use super::storage::even_sample;
use super::sweep;

/// The number of rows that are searched to see whether searching the rest of a batch is worth it.
const PROBE_ROWS: usize = 128;

/// An immutable snapshot of a skyline, which many threads can filter batches with.
///
/// If the order keeps several layers, the front holds the last of them, so that every row that it
/// dominates lies too deep to be kept. The default front has no rows and beats nothing.
#[derive(Default)]
pub struct Front {
    /// The rows and their search structures, or `None` for the front that beats nothing.
    rows: Option<IndexedRows>,
}

/// Identifies the front that is known to dominate none of the rows of a batch, so that a merge need
/// not check them against it again. The default version identifies no front.
///
/// The reference is weak: it does not keep the rows of an old front in memory, but it does keep a
/// new front from getting the same address.
#[derive(Clone, Default)]
pub struct FrontVersion(Weak<Front>);

impl FrontVersion {
    /// Returns the version that identifies `front`.
    pub(crate) fn of(front: &Arc<Front>) -> Self {
        Self(Arc::downgrade(front))
    }

    /// Returns whether this version identifies `front`.
    pub(crate) fn is(&self, front: &Arc<Front>) -> bool {
        self.0.as_ptr() == Arc::as_ptr(front)
    }
}

/// The keys of a front's rows, with everything that is needed to compare other rows with them.
struct IndexedRows {
    /// The encoder that was fitted to the rows. Input must be encoded by it to be comparable.
    encoder: Encoder,
    index: Index,
    /// If there are chains, the points that the sieve uses in place of the rows, since the sieve
    /// sees links and the index holds folded keys.
    stand_ins: Option<Keys>,
    sieve: Sieve,
    /// Whether nearly all rows of the last batch that was sifted got through.
    lets_most_through: AtomicBool,
}

impl Front {
    pub(crate) fn new(encoder: Encoder, index: Index) -> Self {
        let rows = Some(IndexedRows {
            stand_ins: encoder.chains().map(|c| c.stand_ins(index.rows())),
            sieve: Sieve::default(),
            lets_most_through: AtomicBool::new(false),
            encoder,
            index,
        });
        Self { rows }
    }

    pub(crate) fn bytes(&self) -> usize {
        let bytes = |rows: &IndexedRows| {
            let stand_ins = rows.stand_ins.as_ref().map_or(0, Keys::bytes);
            rows.encoder.bytes() + rows.index.bytes() + stand_ins
        };
        self.rows.as_ref().map_or(0, bytes)
    }

    /// Returns the number of indexed rows, which may include some that other rows of the front
    /// dominate.
    pub(crate) fn len(&self) -> usize {
        (self.rows.as_ref()).map_or(0, |rows| rows.index.rows().len())
    }

    /// Returns whether rows with this front's criteria are merged with an index, and not by a
    /// sweep.
    pub(crate) fn needs_index(&self) -> bool {
        (self.rows.as_ref()).is_some_and(|rows| !sweep::suits(rows.index.rows()))
    }

    /// Returns the numbers of the `corners` that no row of the front stands in `relation` to.
    ///
    /// A corner holds the best value of each criterion in a part of a table, so a front that beats
    /// the corner beats the whole part. In a later link of a chain, NULL stands for an unknown
    /// bound.
    pub(crate) fn unbeaten(&self, corners: &[ArrayRef], relation: Relation) -> Result<Vec<u32>> {
        self.unbeaten_by(Encoder::corner_links, corners, relation)
    }

    /// Returns the rows of `values` that the front does not dominate, and how many of these rows it
    /// does not cover either.
    pub(crate) fn verify(&self, values: &[ArrayRef]) -> Result<(Vec<u32>, usize)> {
        let Some(indexed) = &self.rows else {
            return Ok((all_rows(values), values[0].len()));
        };
        indexed.sieve_then(values, |links, rows| {
            indexed.search(links, rows, |keys, rows| indexed.index.verify(keys, rows))
        })
    }

    /// Returns the numbers of the rows of `values` that the front does not dominate, and perhaps of
    /// some that it does. `values` has an array for each criterion.
    ///
    /// Where nearly all rows get through, searching the index for each would be wasted. Then at
    /// most the sieve is applied. The returned version identifies this front only if every row was
    /// checked.
    pub fn sift(self: &Arc<Self>, values: &[ArrayRef]) -> Result<(Vec<u32>, FrontVersion)> {
        let Some(indexed) = &self.rows else {
            return Ok((all_rows(values), FrontVersion::default()));
        };
        if indexed.lets_most_through.load(Relaxed) {
            if self.is_sifting_wasted(values)? {
                return Ok((all_rows(values), FrontVersion::default()));
            }
            indexed.lets_most_through.store(false, Relaxed);
        }
        indexed.sieve_then(values, |links, rows| {
            indexed.drop_dominated_runs(links, rows);
            if indexed.is_search_wasted(links, rows) {
                if rows.len() >= values[0].len() / 8 * 7 {
                    indexed.lets_most_through.store(true, Relaxed);
                }
                return FrontVersion::default();
            }
            indexed.retain_unbeaten(links, rows, Relation::Dominates);
            FrontVersion::of(self)
        })
    }

    /// Returns whether a sample of `values` shows that nearly all rows would get past the front.
    fn is_sifting_wasted(&self, values: &[ArrayRef]) -> Result<bool> {
        if values[0].len() < 8 * PROBE_ROWS {
            return Ok(false);
        }
        let probe = even_sample(values, PROBE_ROWS)?;
        Ok(self.undominated(&probe)?.len() >= PROBE_ROWS / 8 * 7)
    }

    /// Returns exactly the rows of `values` that no row of the front stands in `relation` to. It
    /// applies the sieve first, which suits a long input.
    pub(crate) fn sieved_unbeaten(
        &self,
        values: &[ArrayRef],
        relation: Relation,
    ) -> Result<Vec<u32>> {
        let Some(indexed) = &self.rows else {
            return Ok(all_rows(values));
        };
        let retain =
            |links: &Keys, rows: &mut Vec<u32>| indexed.retain_unbeaten(links, rows, relation);
        Ok(indexed.sieve_then(values, retain)?.0)
    }

    /// Returns the `DIFF` groups of the rows, or `None` if there are no rows or no groups.
    pub(crate) fn groups(&self) -> Option<&Groups> {
        self.rows.as_ref()?.encoder.groups()
    }

    /// Returns exactly the rows of `values` that the front does not dominate, by the index alone.
    pub(crate) fn undominated(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        self.unbeaten_by(Encoder::links, values, Relation::Dominates)
    }

    /// Returns the input rows that no row of the front dominates or equals.
    pub(crate) fn uncovered(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        self.unbeaten_by(Encoder::links, values, Relation::Covers)
    }

    /// Encodes `values` with `links`, and returns the rows that no row of the index stands in
    /// `relation` to.
    fn unbeaten_by(
        &self,
        links: fn(&Encoder, &[ArrayRef]) -> Result<Keys>,
        values: &[ArrayRef],
        relation: Relation,
    ) -> Result<Vec<u32>> {
        let mut rows = all_rows(values);
        if let Some(indexed) = &self.rows {
            indexed.retain_unbeaten(&links(&indexed.encoder, values)?, &mut rows, relation);
        }
        Ok(rows)
    }
}

impl IndexedRows {
    /// Applies the champion and the sieve to `values`, and then lets `retain` remove more rows.
    /// Returns the rows that are left, and the result of `retain`.
    fn sieve_then<T>(
        &self,
        values: &[ArrayRef],
        retain: impl FnOnce(&Keys, &mut Vec<u32>) -> T,
    ) -> Result<(Vec<u32>, T)> {
        let survivors = self
            .sieve
            .champion()
            .map(|point| self.encoder.survivors_of_point(point, values));
        // Copying the champion's survivors out of the batch pays only if they are few.
        let past_champion =
            (survivors.transpose()?.flatten()).filter(|rows| rows.len() <= values[0].len() / 4);
        let past_champion = past_champion.map(UInt32Array::from);
        let links = match &past_champion {
            Some(past_champion) => {
                self.encoder
                    .packed_links(&take_arrays(values, past_champion, None)?)?
            }
            None => self.encoder.packed_links(values)?,
        };
        let (mut rows, links) = self.past_sieve(links);
        let outcome = retain(&links, &mut rows);
        links.recycle();
        // The rows are numbered within the copy, so they are mapped back to the batch.
        if let Some(past_champion) = past_champion {
            rows.iter_mut()
                .for_each(|row| *row = past_champion.value(*row as usize));
        }
        Ok((rows, outcome))
    }

    /// Removes runs of neighbouring `rows` whose best corner is dominated. Where neighbours are
    /// alike, one search thus stands for hundreds. It is tried only if the sieve has removed little.
    fn drop_dominated_runs(&self, links: &Keys, rows: &mut Vec<u32>) {
        if rows.len() < (8 * PROBE_ROWS).max(links.len() / 2) {
            return;
        }
        // The corners of the tiles' corners each stand for `LANES * LANES` rows.
        let corners = links.take(rows).corners().corners();
        let mut kept = corners.all_rows();
        self.retain_unbeaten(&corners, &mut kept, Relation::Dominates);
        let runs: Vec<_> = rows.chunks(LANES * LANES).collect();
        *rows = Vec::from_iter(kept.iter().map(|&run| runs[run as usize])).concat();
    }

    /// Returns whether a sample of `rows` shows that nearly all of them would get past the index.
    fn is_search_wasted(&self, links: &Keys, rows: &[u32]) -> bool {
        if rows.len() < 8 * PROBE_ROWS {
            return false;
        }
        let spread = rows.iter().step_by(rows.len() / PROBE_ROWS);
        let mut probe = spread.take(PROBE_ROWS).copied().collect();
        self.retain_unbeaten(links, &mut probe, Relation::Dominates);
        probe.len() >= PROBE_ROWS / 8 * 7
    }

    /// Returns the rows that get past the sieve, and links that are valid in those rows.
    fn past_sieve(&self, links: PackedKeys) -> (Vec<u32>, Keys) {
        match &self.stand_ins {
            Some(points) => self.sieve.survivors(points, points, links),
            None => (self.sieve).survivors(self.index.rows(), self.index.strongest(), links),
        }
    }

    fn retain_unbeaten(&self, links: &Keys, rows: &mut Vec<u32>, relation: Relation) {
        let retain = |rows: &mut Vec<u32>| {
            self.search(links, rows, |keys, rows| {
                self.index.retain_unbeaten(keys, rows, relation)
            })
        };
        match self.encoder.has_only_boxes() && rows.len() > PROBE_ROWS {
            true => retain_alike(links, rows, retain),
            false => retain(rows),
        }
    }

    /// Calls `retain` with keys that the index can compare, and lets it remove some of `rows`. If
    /// there are chains, they are folded for `rows` alone.
    fn search<T>(
        &self,
        links: &Keys,
        rows: &mut Vec<u32>,
        retain: impl FnOnce(&Keys, &mut Vec<u32>) -> T,
    ) -> T {
        let Some(chains) = self.encoder.chains() else {
            return retain(links, rows);
        };
        let keys = chains.fold(links, rows);
        let mut kept = keys.all_rows();
        let outcome = retain(&keys, &mut kept);
        *rows = kept.iter().map(|&place| rows[place as usize]).collect();
        outcome
    }
}

fn all_rows(values: &[ArrayRef]) -> Vec<u32> {
    (0..values[0].len() as u32).collect()
}
