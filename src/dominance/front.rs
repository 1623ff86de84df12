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
    index: Option<Index>,
}

struct Index {
    encoder: Encoder,
    tree: Tree,
    /// Chosen against the first input seen. The choice affects speed alone.
    strong: OnceLock<Strong>,
}

impl Front {
    pub(super) fn new(encoder: Encoder, tree: Tree) -> Self {
        let index = Some(Index {
            encoder,
            tree,
            strong: OnceLock::new(),
        });
        Self { index }
    }

    pub(super) fn bytes(&self) -> usize {
        let bytes = |index: &Index| index.encoder.bytes() + index.tree.bytes();
        self.index.as_ref().map_or(0, bytes)
    }

    pub fn len(&self) -> usize {
        (self.index.as_ref()).map_or(0, |index| index.tree.rows().len())
    }

    /// The best corners that no row of the front stands in `relation` to. In a later link of a
    /// chain, NULL stands for an unknown bound.
    pub fn unbeaten(&self, corners: &[ArrayRef], relation: Relation) -> Result<Vec<u32>> {
        let mut rows = all_rows(corners);
        if let Some(index) = &self.index {
            let links = index.encoder.corner_links(corners)?;
            index.retain_unbeaten(&links, &mut rows, relation);
        }
        Ok(rows)
    }

    /// The input rows that are not dominated, and how many of them are not covered either.
    pub fn verify(&self, values: &[ArrayRef]) -> Result<(Vec<u32>, usize)> {
        let Some(index) = &self.index else {
            return Ok((all_rows(values), values[0].len()));
        };
        let links = index.encoder.links(values)?;
        let mut rows = index.past_strong_rows(&links);
        index.retain_unbeaten(&links, &mut rows, Relation::Dominates);
        let mut uncovered = rows.clone();
        index.retain_unbeaten(&links, &mut uncovered, Relation::Covers);
        Ok((rows, uncovered.len()))
    }

    /// The input rows that are not dominated, and perhaps some that are: where nearly all rows
    /// get through, searching for each is wasted.
    pub fn sift(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        let Some(index) = &self.index else {
            return Ok(all_rows(values));
        };
        let links = index.encoder.links(values)?;
        let mut rows = index.past_strong_rows(&links);
        if rows.len() >= 8 * PROBE_ROWS {
            let step = rows.len() / PROBE_ROWS;
            let mut probe = rows
                .iter()
                .step_by(step)
                .take(PROBE_ROWS)
                .copied()
                .collect();
            index.retain_unbeaten(&links, &mut probe, Relation::Dominates);
            if probe.len() >= PROBE_ROWS / 8 * 7 {
                return Ok(rows);
            }
        }
        index.retain_unbeaten(&links, &mut rows, Relation::Dominates);
        Ok(rows)
    }
}

impl Index {
    fn past_strong_rows(&self, links: &Keys) -> Vec<u32> {
        if links.len() < TELLING_ROWS && self.strong.get().is_none() {
            return links.all_rows();
        }
        let choose = || match (self.encoder.chains(), self.tree.rows()) {
            (Some(chains), rows) => Strong::choose(&chains.stand_ins(rows), links),
            (None, rows) if rows.len() > 8192 => Strong::choose(&rows.spread(8192), links),
            (None, rows) => Strong::choose(rows, links),
        };
        self.strong.get_or_init(choose).survivors(links)
    }

    fn retain_unbeaten(&self, links: &Keys, rows: &mut Vec<u32>, relation: Relation) {
        let Some(chains) = self.encoder.chains() else {
            return retain_unbeaten(&self.tree, links, rows, relation);
        };
        let keys = chains.fold(links, rows);
        let mut kept = keys.all_rows();
        retain_unbeaten(&self.tree, &keys, &mut kept, relation);
        *rows = kept.iter().map(|&place| rows[place as usize]).collect();
    }
}

fn all_rows(values: &[ArrayRef]) -> Vec<u32> {
    (0..values[0].len() as u32).collect()
}
