//! Rows arranged to answer "does any of them beat this point?", by the structure that suits them.

pub(crate) mod arrange;
pub(crate) mod bitmaps;
pub(crate) mod codes;
mod search;
mod slab;
pub(crate) mod tree;

use std::slice::Chunks;

use self::arrange::{arranged, arranged_by_cells};
use self::bitmaps::Bitmaps;
use self::slab::SLAB_ROWS;
use self::tree::Tree;
use crate::dominance::kernels::{LANES, Relation};
use crate::dominance::keys::Keys;
use crate::dominance::{Budget, Result, threads};

/// With fewer criteria or rows, a tree is faster than bitmaps.
const LEAST_CRITERIA: usize = 4;
const LEAST_ROWS: usize = 256;
/// Points that are searched together.
const CROWD_ROWS: usize = 8192;
/// An index's own rows are searched in smaller crowds, which lie closer together.
const OWN_CROWD_ROWS: usize = 2048;

pub(crate) enum Index {
    Tree(Tree),
    Bitmaps(Box<Bitmaps>),
}

impl Index {
    /// The index of these rows, and their order in it.
    pub fn build(keys: &Keys, rows: &[u32], threads: usize) -> (Self, Vec<u32>) {
        if keys.criteria().len() >= LEAST_CRITERIA && rows.len() >= LEAST_ROWS {
            let axes = codes::axes(keys);
            let order = arranged_by_cells((keys, &axes), rows, SLAB_ROWS, threads);
            let bitmaps = Bitmaps::of_arranged(keys.take_on(&order, threads), axes, threads);
            if bitmaps.tell_rows_apart() {
                return (Self::Bitmaps(Box::new(bitmaps)), order);
            }
        }
        let order = arranged(keys, rows, LANES, threads);
        (
            Self::Tree(Tree::of_arranged(keys.take_on(&order, threads))),
            order,
        )
    }

    pub fn rows(&self) -> &Keys {
        match self {
            Self::Tree(tree) => tree.rows(),
            Self::Bitmaps(bitmaps) => &bitmaps.rows,
        }
    }

    /// Rows among which the strongest are likely to be.
    pub fn strongest(&self) -> &Keys {
        match self {
            Self::Bitmaps(bitmaps) => bitmaps.elite().unwrap_or(&bitmaps.rows),
            Self::Tree(tree) => tree.rows(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Tree(tree) => tree.bytes(),
            Self::Bitmaps(bitmaps) => bitmaps.bytes(),
        }
    }

    /// Keeps those of `rows` that no row of the index stands in `relation` to.
    pub fn retain_unbeaten(&self, keys: &Keys, rows: &mut Vec<u32>, relation: Relation) {
        if self.rows().len() == 0 {
            return;
        }
        let mut unbeaten = Vec::with_capacity(rows.len());
        for crowd in rows.chunks(CROWD_ROWS) {
            let is_beaten = match self {
                Self::Tree(tree) => search::beat(tree, keys, crowd, relation),
                Self::Bitmaps(bitmaps) => bitmaps.beat(keys.take(crowd), relation).is_beaten,
            };
            let judged = crowd.iter().zip(is_beaten);
            unbeaten.extend(judged.filter_map(|(&row, is_beaten)| (!is_beaten).then_some(row)));
        }
        *rows = unbeaten;
    }

    /// Keeps those of `rows` that are not dominated, and counts those that are not covered either.
    pub fn verify(&self, keys: &Keys, rows: &mut Vec<u32>) -> usize {
        let Self::Bitmaps(bitmaps) = self else {
            self.retain_unbeaten(keys, rows, Relation::Dominates);
            let mut uncovered = rows.clone();
            self.retain_unbeaten(keys, &mut uncovered, Relation::Covers);
            return uncovered.len();
        };
        let mut uncovered = 0;
        for crowd in std::mem::take(rows).chunks(CROWD_ROWS) {
            let verdicts = bitmaps.beat(keys.take(crowd), Relation::Dominates);
            for place in (0..crowd.len()).filter(|&place| !verdicts.is_beaten[place]) {
                rows.push(crowd[place]);
                uncovered += usize::from(!verdicts.is_tied[place]);
            }
        }
        uncovered
    }

    /// Its rows that no other row of it dominates, in increasing order.
    pub fn own_skyline(&self, budget: &dyn Budget) -> Result<Vec<u32>> {
        let rows = self.rows().all_rows();
        self.undominated(self.rows(), rows.chunks(OWN_CROWD_ROWS), budget)
    }

    /// Those of `rows` that none of its own dominates, found on the budget's threads.
    pub fn past(&self, keys: &Keys, rows: &[u32], budget: &dyn Budget) -> Result<Vec<u32>> {
        let crowd = (rows.len() / (4 * budget.threads().max(1))).clamp(OWN_CROWD_ROWS, CROWD_ROWS);
        self.undominated(keys, rows.chunks(crowd), budget)
    }

    fn undominated(
        &self,
        keys: &Keys,
        crowds: Chunks<u32>,
        budget: &dyn Budget,
    ) -> Result<Vec<u32>> {
        let search = |crowd: &[u32]| {
            budget.check_wanted()?;
            let mut rows = crowd.to_vec();
            self.retain_unbeaten(keys, &mut rows, Relation::Dominates);
            Ok(rows)
        };
        let crowds = threads::map(crowds, budget.threads(), search);
        Ok(crowds.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }
}
