//! The skyline, and the layers under it, of rows that are all at hand.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::kernel::Relation;
use super::keys::Keys;
use super::search::retain_unbeaten;
use super::strong::Strong;
use super::tree::{Layering, Tree};
use super::{Budget, Result};

/// Up to this many layers, taking one skyline after another beats ranking every row.
const MOST_PEELED: u32 = 8;
/// Rows searched between two looks at the budget.
const CHUNK_ROWS: usize = 1024;

pub(super) struct Layers {
    /// Each row's layer from 1, or 0 if it lies deeper than was asked.
    pub ranks: Vec<u32>,
    /// Rows such that whatever they dominate lies deeper than was asked.
    pub last: Tree,
}

pub(super) fn layers(keys: &Keys, limit: u32, budget: &dyn Budget) -> Result<Layers> {
    if limit > MOST_PEELED {
        return rank_all(keys, limit, budget);
    }
    let mut ranks = vec![0; keys.len()];
    let (rows, mut last) = skyline(keys, budget)?;
    rows.into_iter().for_each(|row| ranks[row as usize] = 1);
    for rank in 2..=limit {
        let rest = rows_ranked(&ranks, 0);
        let rows;
        (rows, last) = skyline(&keys.take(&rest), budget)?;
        for row in rows {
            ranks[rest[row as usize] as usize] = rank;
        }
    }
    Ok(Layers { ranks, last })
}

fn rows_ranked(ranks: &[u32], rank: u32) -> Vec<u32> {
    let rows = (0..).zip(ranks).filter(|(_, r)| **r == rank);
    rows.map(|(row, _)| row).collect()
}

fn rank_all(keys: &Keys, limit: u32, budget: &dyn Budget) -> Result<Layers> {
    let (tree, order) = Tree::build(keys, &keys.all_rows(), budget.threads());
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
    let (last, _) = Tree::build(keys, &rows_ranked(&ranks, limit), budget.threads());
    Ok(Layers { ranks, last })
}

/// The rows that no other dominates, and a tree that holds at least those.
fn skyline(keys: &Keys, budget: &dyn Budget) -> Result<(Vec<u32>, Tree)> {
    let candidates = thin(keys);
    if keys.width() <= 2 && !keys.is_grouped() {
        let (rows, arranged) = sweep(keys, &candidates);
        return Ok((rows, Tree::of_arranged(arranged)));
    }
    let (tree, order) = Tree::build(keys, &candidates, budget.threads());
    let unbeaten = search_own_rows(&tree, budget)?;
    let rows: Vec<u32> = unbeaten.iter().map(|&row| order[row as usize]).collect();
    // Dominated rows in a tree change no answer. They only slow it down.
    if rows.len() >= order.len() / 4 * 3 {
        return Ok((rows, tree));
    }
    let (tree, _) = Tree::build(keys, &rows, budget.threads());
    Ok((rows, tree))
}

/// Removes what a few strong rows dominate, for as long as that removes much.
pub(super) fn thin(keys: &Keys) -> Vec<u32> {
    let mut rows = keys.all_rows();
    let mut thinned = None;
    while rows.len() > 256 {
        let current = thinned.as_ref().unwrap_or(keys);
        let survivors = Strong::choose(&current.spread(128), current).survivors(current);
        let removed_much = survivors.len() < rows.len() / 2;
        rows = survivors.iter().map(|&row| rows[row as usize]).collect();
        if !removed_much {
            break;
        }
        thinned = Some(current.take(&survivors));
    }
    rows
}

/// With one or two columns, a row in sorted order survives if it improves on the last column.
/// Returns the survivors in that order, and their keys.
fn sweep(keys: &Keys, rows: &[u32]) -> (Vec<u32>, Keys) {
    let last = keys.width() - 1;
    let entry = |&row: &u32| (keys.get(row as usize, 0), keys.get(row as usize, last), row);
    let mut entries: Vec<_> = rows.iter().map(entry).collect();
    entries.sort_unstable_by_key(|entry| entry.0);
    let (mut start, mut kept, mut best) = (0, 0, None);
    while let Some(tied) = entries[start..].chunk_by(|a, b| a.0 == b.0).next() {
        let (end, least) = (start + tied.len(), tied.iter().map(|entry| entry.1).min());
        if best.is_none() || least < best {
            best = least;
            for index in start..end {
                entries[kept] = entries[index];
                kept += usize::from(Some(entries[index].1) == least);
            }
        }
        start = end;
    }
    entries.truncate(kept);
    let mut arranged = Keys::zeroed(kept, keys.width(), false);
    arranged.fill(0, &entries, |entry| entry.0);
    arranged.fill(last, &entries, |entry| entry.1);
    (entries.iter().map(|entry| entry.2).collect(), arranged)
}

/// The rows of a tree that no other row of it dominates.
fn search_own_rows(tree: &Tree, budget: &dyn Budget) -> Result<Vec<u32>> {
    let len = tree.rows().len();
    let next = AtomicUsize::new(0);
    let search = || {
        let mut unbeaten = Vec::new();
        loop {
            budget.check_wanted()?;
            let start = next.fetch_add(CHUNK_ROWS, Ordering::Relaxed);
            if start >= len {
                return Ok(unbeaten);
            }
            let mut rows = (start as u32..len.min(start + CHUNK_ROWS) as u32).collect();
            retain_unbeaten(tree, tree.rows(), &mut rows, Relation::Dominates);
            unbeaten.append(&mut rows);
        }
    };
    let helpers = budget
        .threads()
        .min(len / (2 * CHUNK_ROWS))
        .saturating_sub(1);
    std::thread::scope(|scope| {
        let helpers: Vec<_> = (0..helpers).map(|_| scope.spawn(search)).collect();
        let mut unbeaten: Result<Vec<u32>> = search();
        for helper in helpers {
            let found = helper
                .join()
                .unwrap_or_else(|p| std::panic::resume_unwind(p));
            unbeaten = Ok([unbeaten?, found?].concat());
        }
        unbeaten
    })
}
