//! The exact answer to "does any of these rows beat this point?".
//!
//! An [`Index`] is a k-d [`Tree`] for few criteria, and [`Bitmaps`] for many, where a tree would
//! prune little. Both rely on `arrange` to put close rows next to each other, and both search many
//! points at once.

pub(crate) mod arrange;
mod bitmap_search;
pub(crate) mod bitmaps;
pub(crate) mod codes;
mod slab;
pub(crate) mod tree;
mod tree_search;

use std::slice::Chunks;

use self::arrange::{arranged, arranged_by_cells};
use self::bitmaps::Bitmaps;
use self::slab::SLAB_ROWS;
use self::tree::Tree;
use crate::dominance::budget::{Budget, Unlimited};
use crate::dominance::kernels::{LANES, Relation};
use crate::dominance::keys::Keys;
use crate::dominance::result::Result;
use crate::dominance::threads;

/// With fewer criteria than this, a tree is faster than bitmaps.
const LEAST_CRITERIA: usize = 4;
/// With fewer rows than this, a tree is faster than bitmaps.
const LEAST_ROWS: usize = 256;
/// The number of points that are searched together.
const CHUNK_POINTS: usize = 8192;
/// The number of an index's own rows that are searched together. They are in arranged order, so a
/// smaller chunk lies closer together.
const OWN_CHUNK_POINTS: usize = 2048;

/// An immutable set of rows, in the search structure that suits them.
pub(crate) enum Index {
    Tree(Tree),
    Bitmaps(Box<Bitmaps>),
}

impl Index {
    /// Builds the index of the given `rows` of `keys`. Also returns those row numbers in the order
    /// in which the index stores them.
    pub fn build(keys: &Keys, rows: &[u32], threads: usize) -> (Self, Vec<u32>) {
        let is_wide = keys.criteria().len() >= LEAST_CRITERIA;
        if is_wide && rows.len() >= LEAST_ROWS && !has_only_small_groups(keys, rows) {
            let axes = codes::axes(keys);
            let order = arranged_by_cells((keys, &axes), rows, SLAB_ROWS, threads);
            let bitmaps = Bitmaps::of_arranged(keys.take_parallel(&order, threads), axes, threads);
            if bitmaps.tell_rows_apart() {
                return (Self::Bitmaps(Box::new(bitmaps)), order);
            }
        }
        let order = arranged(keys, rows, LANES, threads, &Unlimited);
        (
            Self::Tree(Tree::of_arranged(keys.take_parallel(&order, threads))),
            order,
        )
    }

    /// Returns the keys of the indexed rows, in the index's own order.
    pub fn rows(&self) -> &Keys {
        match self {
            Self::Tree(tree) => tree.rows(),
            Self::Bitmaps(bitmaps) => &bitmaps.rows,
        }
    }

    /// Returns the rows that are likely to dominate the most, or all rows if the index has not
    /// singled any out.
    pub fn strongest(&self) -> &Keys {
        match self {
            Self::Bitmaps(bitmaps) => bitmaps.strongest().unwrap_or(&bitmaps.rows),
            Self::Tree(tree) => tree.rows(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Tree(tree) => tree.bytes(),
            Self::Bitmaps(bitmaps) => bitmaps.bytes(),
        }
    }

    /// Removes from `rows` each row of `keys` that some row of the index stands in `relation` to.
    pub fn retain_unbeaten(&self, keys: &Keys, rows: &mut Vec<u32>, relation: Relation) {
        if self.rows().len() == 0 {
            return;
        }
        let mut unbeaten = Vec::with_capacity(rows.len());
        for chunk in rows.chunks(CHUNK_POINTS) {
            let is_beaten = match self {
                Self::Tree(tree) => tree_search::beat(tree, keys, chunk, relation),
                Self::Bitmaps(bitmaps) => bitmaps.beat(keys.take(chunk), relation).is_beaten,
            };
            let judged = chunk.iter().zip(is_beaten);
            unbeaten.extend(judged.filter_map(|(&row, is_beaten)| (!is_beaten).then_some(row)));
        }
        *rows = unbeaten;
    }

    /// Removes the dominated rows from `rows`, and returns how many of the remaining rows are not
    /// covered either.
    pub fn verify(&self, keys: &Keys, rows: &mut Vec<u32>) -> usize {
        let Self::Bitmaps(bitmaps) = self else {
            self.retain_unbeaten(keys, rows, Relation::Dominates);
            let mut uncovered = rows.clone();
            self.retain_unbeaten(keys, &mut uncovered, Relation::Covers);
            return uncovered.len();
        };
        // Bitmaps notice equal rows as they search, so they need no second search.
        let mut uncovered = 0;
        for chunk in std::mem::take(rows).chunks(CHUNK_POINTS) {
            let verdicts = bitmaps.beat(keys.take(chunk), Relation::Dominates);
            for place in (0..chunk.len()).filter(|&place| !verdicts.is_beaten[place]) {
                rows.push(chunk[place]);
                uncovered += usize::from(!verdicts.is_tied[place]);
            }
        }
        uncovered
    }

    /// Returns the skyline of the indexed rows, as increasing row numbers of [`Self::rows`].
    pub fn own_skyline(&self, budget: &dyn Budget) -> Result<Vec<u32>> {
        let rows = self.rows().all_rows();
        self.undominated(self.rows(), rows.chunks(OWN_CHUNK_POINTS), budget)
    }

    /// Returns the `rows` of `keys` that no row of the index dominates, using the budget's threads.
    pub fn undominated_among(
        &self,
        keys: &Keys,
        rows: &[u32],
        budget: &dyn Budget,
    ) -> Result<Vec<u32>> {
        let chunk_len =
            (rows.len() / (4 * budget.threads().max(1))).clamp(OWN_CHUNK_POINTS, CHUNK_POINTS);
        self.undominated(keys, rows.chunks(chunk_len), budget)
    }

    fn undominated(
        &self,
        keys: &Keys,
        chunks: Chunks<u32>,
        budget: &dyn Budget,
    ) -> Result<Vec<u32>> {
        let search = |chunk: &[u32]| {
            budget.check_wanted()?;
            let mut rows = chunk.to_vec();
            self.retain_unbeaten(keys, &mut rows, Relation::Dominates);
            Ok(rows)
        };
        let chunks = threads::map(chunks, budget.threads(), search);
        Ok(chunks.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }
}

/// Returns whether `rows` have groups, and none that is large enough for bitmaps.
fn has_only_small_groups(keys: &Keys, rows: &[u32]) -> bool {
    if !keys.is_grouped() {
        return false;
    }
    let mut sizes = vec![0u32; keys.groups()];
    rows.iter().all(|&row| {
        let size = &mut sizes[keys.group(row) as usize];
        *size += 1;
        (*size as usize) < LEAST_ROWS
    })
}
