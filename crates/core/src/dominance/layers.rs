//! The skyline, and the layers under it, of rows that are all at hand.

use crate::dominance::index::Index;
use crate::dominance::index::arrange::arranged;
use crate::dominance::index::tree::{Layering, Tree};
use crate::dominance::kernels::LANES;
use crate::dominance::keys::Keys;
use crate::dominance::sieve::strong::Strong;
use crate::dominance::{Budget, Result, Unlimited, sweep};

/// Up to this many layers, taking one skyline after another beats ranking every row.
const MOST_PEELED: u32 = 8;
const LEAST_THINNED: usize = 256;
/// Rows ranked between two looks at the budget.
const CHUNK_ROWS: usize = 1024;

pub(crate) struct Layers {
    /// Each row's layer from 1, or 0 if it lies deeper than was asked.
    pub ranks: Vec<u32>,
    last: Last,
}

/// What finding the last layer has left towards its index.
enum Last {
    Nothing,
    /// Its rows, each close to its neighbours.
    Arranged(Vec<u32>),
    /// An index that holds it, among other rows.
    Index(Index),
}

impl Layers {
    /// An index of rows such that whatever they dominate lies deeper than `limit`.
    pub fn take_index(&mut self, keys: &Keys, limit: u32, threads: usize) -> Index {
        let rows = || rows_ranked(&self.ranks, limit);
        match std::mem::replace(&mut self.last, Last::Nothing) {
            Last::Arranged(rows) => Index::Tree(Tree::of_arranged(keys.take_on(&rows, threads))),
            // Dominated rows in an index change no answer. They only slow it down.
            Last::Index(index) if rows().len() >= index.rows().len() / 4 * 3 => index,
            _ => Index::build(keys, &rows(), threads).0,
        }
    }
}

/// The first `settled` rows are known to dominate no row.
pub(crate) fn layers(
    keys: &Keys,
    limit: u32,
    settled: usize,
    budget: &dyn Budget,
) -> Result<Layers> {
    if limit > MOST_PEELED {
        return rank_all(keys, limit, budget);
    }
    let mut ranks = vec![0; keys.len()];
    let (rows, mut last) = skyline(keys, &thin(keys), settled, budget)?;
    rows.into_iter().for_each(|row| ranks[row as usize] = 1);
    for rank in 2..=limit {
        let rest = rows_ranked(&ranks, 0);
        let keys = keys.take(&rest);
        let rows;
        // The budget has room for one index at a time.
        drop(last);
        (rows, last) = skyline(&keys, &thin(&keys), 0, budget)?;
        let original = |row: u32| rest[row as usize];
        for row in rows {
            ranks[original(row) as usize] = rank;
        }
        if let Last::Arranged(rows) = &mut last {
            rows.iter_mut().for_each(|row| *row = original(*row));
        }
    }
    Ok(Layers { ranks, last })
}

fn rows_ranked(ranks: &[u32], rank: u32) -> Vec<u32> {
    let rows = (0..).zip(ranks).filter(|(_, r)| **r == rank);
    rows.map(|(row, _)| row).collect()
}

fn rank_all(keys: &Keys, limit: u32, budget: &dyn Budget) -> Result<Layers> {
    let order = arranged(keys, &keys.all_rows(), LANES, budget.threads());
    let tree = Tree::of_arranged(keys.take_on(&order, budget.threads()));
    let mut best_first = keys.all_rows();
    best_first.sort_unstable_by(|&a, &b| tree.rows().compare_rows(a, b));
    let mut layering = Layering::new(&tree);
    for rows in best_first.chunks(CHUNK_ROWS) {
        budget.check_wanted()?;
        layering.place(rows, limit);
    }
    let mut ranks = vec![0; keys.len()];
    for (row, rank) in order.into_iter().zip(layering.finish()) {
        ranks[row as usize] = if rank <= limit { rank } else { 0 };
    }
    let last = Last::Nothing;
    Ok(Layers { ranks, last })
}

/// Those of the sorted candidates that no other dominates.
fn skyline(
    keys: &Keys,
    candidates: &[u32],
    settled: usize,
    budget: &dyn Budget,
) -> Result<(Vec<u32>, Last)> {
    let threads = budget.threads();
    if sweep::suits(keys) {
        if keys.criteria().len() == 3 {
            return Ok((sweep::of_three(keys, candidates, threads), Last::Nothing));
        }
        let rows = sweep::of_two(keys, candidates, threads);
        return Ok((rows.clone(), Last::Arranged(rows)));
    }
    let (old, new) =
        candidates.split_at(candidates.partition_point(|&row| (row as usize) < settled));
    let (index, order) = Index::build(keys, new, threads);
    let mut rows = index.past(keys, old, budget)?;
    rows.extend(
        index
            .own_skyline(budget)?
            .iter()
            .map(|&row| order[row as usize]),
    );
    Ok((
        rows,
        if old.is_empty() {
            Last::Index(index)
        } else {
            Last::Nothing
        },
    ))
}

/// The rows that get past [`thin`]. Where that shows that they dominate each other, their skyline.
pub(crate) fn reduce(keys: &Keys) -> Result<Vec<u32>> {
    let mut rows = thin(keys);
    if (LEAST_THINNED..keys.len() / 8 * 7).contains(&rows.len()) {
        rows = skyline(keys, &rows, 0, &Unlimited)?.0;
        rows.sort_unstable();
    }
    Ok(rows)
}

/// Removes what a few strong rows dominate, for as long as that removes much.
fn thin(keys: &Keys) -> Vec<u32> {
    let mut rows = keys.all_rows();
    let mut thinned = None;
    while rows.len() >= LEAST_THINNED {
        let current = thinned.as_ref().unwrap_or(keys);
        let (survivors, _) = Strong::choose(&current.spread(128), current).survivors(current);
        let removed_much = survivors.len() < rows.len() / 2;
        rows = survivors.iter().map(|&row| rows[row as usize]).collect();
        if !removed_much {
            break;
        }
        thinned = Some(current.take(&survivors));
    }
    rows
}
