//! A frozen set of rows, indexed to tell quickly which other rows they beat.

use std::sync::OnceLock;

use super::Result;
use super::arrow::array::ArrayRef;
use super::encoder::Encoder;
use super::kernel::Relation;
use super::keys::Keys;
use super::search::retain_unbeaten;
use super::strong::Strong;
use super::tree::Tree;

/// A batch smaller than this says too little about which rows are strong.
const TELLING_ROWS: usize = 200;
/// Rows searched to see whether searching the rest of a batch is worth it.
const PROBE_ROWS: usize = 128;

#[derive(Default)]
pub(crate) struct Front {
    /// `None` beats nothing.
    index: Option<(Encoder, Tree)>,
    /// Chosen against the first input seen. The choice affects speed alone.
    strong: OnceLock<Strong>,
}

impl Front {
    pub(super) fn new(encoder: Encoder, tree: Tree) -> Self {
        Self {
            index: Some((encoder, tree)),
            strong: OnceLock::new(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let bytes = |(encoder, tree): &(Encoder, Tree)| encoder.bytes() + tree.bytes();
        self.index.as_ref().map_or(0, bytes)
    }

    pub fn len(&self) -> usize {
        self.index.as_ref().map_or(0, |(_, tree)| tree.rows().len())
    }

    /// The rows that no row of the front stands in `relation` to.
    pub fn unbeaten(&self, values: &[ArrayRef], relation: Relation) -> Result<Vec<u32>> {
        let mut rows = all_rows(values);
        if let Some((encoder, tree)) = &self.index {
            retain_unbeaten(tree, &encoder.encode(values)?, &mut rows, relation);
        }
        Ok(rows)
    }

    /// The input rows that are not dominated, and how many of them are not covered either.
    pub fn verify(&self, values: &[ArrayRef]) -> Result<(Vec<u32>, usize)> {
        let Some((encoder, tree)) = &self.index else {
            return Ok((all_rows(values), values[0].len()));
        };
        let keys = encoder.encode(values)?;
        let mut rows = self.past_strong_rows(tree, &keys);
        retain_unbeaten(tree, &keys, &mut rows, Relation::Dominates);
        let mut uncovered = rows.clone();
        retain_unbeaten(tree, &keys, &mut uncovered, Relation::Covers);
        Ok((rows, uncovered.len()))
    }

    /// The input rows that are not dominated, and perhaps some that are: where nearly all rows
    /// get through, searching for each is wasted.
    pub fn sift(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        let Some((encoder, tree)) = &self.index else {
            return Ok(all_rows(values));
        };
        let keys = encoder.encode(values)?;
        let mut rows = self.past_strong_rows(tree, &keys);
        if rows.len() >= 8 * PROBE_ROWS {
            let step = rows.len() / PROBE_ROWS;
            let mut probe = rows
                .iter()
                .step_by(step)
                .take(PROBE_ROWS)
                .copied()
                .collect();
            retain_unbeaten(tree, &keys, &mut probe, Relation::Dominates);
            if probe.len() >= PROBE_ROWS / 8 * 7 {
                return Ok(rows);
            }
        }
        retain_unbeaten(tree, &keys, &mut rows, Relation::Dominates);
        Ok(rows)
    }

    fn past_strong_rows(&self, tree: &Tree, keys: &Keys) -> Vec<u32> {
        if keys.len() < TELLING_ROWS && self.strong.get().is_none() {
            return keys.all_rows();
        }
        let choose = || match tree.rows() {
            rows if rows.len() > 8192 => Strong::choose(&rows.spread(8192), keys),
            rows => Strong::choose(rows, keys),
        };
        self.strong.get_or_init(choose).survivors(keys)
    }
}

fn all_rows(values: &[ArrayRef]) -> Vec<u32> {
    (0..values[0].len() as u32).collect()
}
