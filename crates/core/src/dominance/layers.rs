//! Ranks rows that are all in memory into layers. This is the computation inside a merge.
//!
//! Layer 1 is the skyline, layer 2 is the skyline of the remaining rows, and so on. A few layers
//! are *peeled*, one skyline after another. Each skyline is found by thinning the rows with a few
//! strong ones, and then by a [`sweep`] or by searching the rows in their own [`Index`]. Only
//! [`small_groups`] need none of that. For many layers, [`Layering`] ranks every row in one pass.

use super::budget::{Budget, Unlimited};
use super::index::Index;
use super::index::arrange::arranged;
use super::index::tree::{Layering, Tree};
use super::kernels::{Kernel, LANES, Relation, vectorized};
use super::keys::Keys;
use super::result::Result;
use super::sieve::strong::StrongRows;
use super::{small_groups, sweep};

/// Up to this many layers, peeling one skyline after another is faster than ranking every row.
const MOST_PEELED: u32 = 8;
/// Up to this many rows, comparing all pairs is faster than building an index.
const MOST_PAIRED: usize = 1024;
/// The fewest rows that are worth thinning.
const LEAST_THINNED: usize = 256;
/// The number of rows that are ranked between two checks for cancellation.
const CHUNK_ROWS: usize = 1024;

/// The result of ranking a set of rows.
pub(crate) struct Layers {
    /// The layer of each row, counted from 1, or 0 if the row lies deeper than the limit.
    pub ranks: Vec<u32>,
    last: LastLayer,
}

/// The by-product of finding the last layer, which saves work when that layer is indexed for a
/// front.
enum LastLayer {
    /// Nothing can be reused.
    Nothing,
    /// The rows of the layer, in an order that keeps close rows together, as a tree needs them.
    Arranged(Vec<u32>),
    /// An index that holds the layer, along with rows that the layer dominates.
    Index(Index),
}

impl Layers {
    /// Returns an index that holds layer `limit`, so that every row that it dominates lies deeper
    /// than `limit`.
    pub fn take_index(&mut self, keys: &Keys, limit: u32, threads: usize) -> Index {
        let rows = || rows_where(&self.ranks, |rank| rank == limit);
        match std::mem::replace(&mut self.last, LastLayer::Nothing) {
            LastLayer::Arranged(rows) => {
                Index::Tree(Tree::of_arranged(keys.take_parallel(&rows, threads)))
            }
            // Dominated rows in an index change no answer. They only slow it down.
            LastLayer::Index(index) if rows().len() >= index.rows().len() / 4 * 3 => index,
            _ => Index::build(keys, &rows(), threads).0,
        }
    }
}

/// Ranks the rows of `keys` down to layer `limit`. The first `merged_len` rows must be known to
/// dominate no row.
pub(crate) fn layers(
    keys: &Keys,
    limit: u32,
    merged_len: usize,
    budget: &dyn Budget,
) -> Result<Layers> {
    if limit > MOST_PEELED {
        return rank_all(keys, limit, budget);
    }
    let mut ranks = vec![0; keys.len()];
    let (rows, mut last) = skyline(keys, merged_len, budget)?;
    rows.into_iter().for_each(|row| ranks[row as usize] = 1);
    for rank in 2..=limit {
        let rest = rows_where(&ranks, |rank| rank == 0);
        let keys = keys.take(&rest);
        let rows;
        // The budget has room for one index at a time.
        drop(last);
        (rows, last) = skyline(&keys, 0, budget)?;
        let original = |row: u32| rest[row as usize];
        for row in rows {
            ranks[original(row) as usize] = rank;
        }
        if let LastLayer::Arranged(rows) = &mut last {
            rows.iter_mut().for_each(|row| *row = original(*row));
        }
    }
    Ok(Layers { ranks, last })
}

/// Returns the rows whose rank passes `test`, in increasing order.
pub(crate) fn rows_where(ranks: &[u32], test: impl Fn(u32) -> bool) -> Vec<u32> {
    // Every row is written, since a branch on the test would often be mispredicted.
    let count = ranks.iter().filter(|&&rank| test(rank)).count();
    let (mut rows, mut len) = (vec![0; count + 1], 0);
    for (row, &rank) in (0..).zip(ranks) {
        rows[len] = row;
        len += usize::from(test(rank));
    }
    rows.truncate(count);
    rows
}

/// Ranks every row in one pass over a tree, visiting each row after all rows that dominate it.
fn rank_all(keys: &Keys, limit: u32, budget: &dyn Budget) -> Result<Layers> {
    let order = arranged(keys, &keys.all_rows(), LANES, budget.threads(), budget);
    budget.check_wanted()?;
    let tree = Tree::of_arranged(keys.take_parallel(&order, budget.threads()));
    let by_keys = |&a: &u32, &b: &u32| tree.rows().compare_rows(a, b);
    let (mut rows, mut layering) = (keys.all_rows(), Layering::new(&tree));
    // The rows are sorted by halving, best half first, so that the sort too can be cancelled.
    let mut unsorted = vec![&mut rows[..]];
    while let Some(rows) = unsorted.pop() {
        budget.check_wanted()?;
        if rows.len() <= CHUNK_ROWS {
            rows.sort_unstable_by(by_keys);
            layering.place(rows, limit);
        } else {
            rows.select_nth_unstable_by(rows.len() / 2, by_keys);
            let (better, worse) = rows.split_at_mut(rows.len() / 2);
            unsorted.extend([worse, better]);
        }
    }
    let mut ranks = vec![0; keys.len()];
    for (row, rank) in order.into_iter().zip(layering.finish()) {
        ranks[row as usize] = if rank <= limit { rank } else { 0 };
    }
    let last = LastLayer::Nothing;
    Ok(Layers { ranks, last })
}

/// Returns the skyline of `keys`, in no particular order. The first `merged_len` rows must be known
/// to dominate no row.
fn skyline(keys: &Keys, merged_len: usize, budget: &dyn Budget) -> Result<(Vec<u32>, LastLayer)> {
    if !small_groups::suits(keys) {
        return skyline_among(keys, &thin(keys), merged_len, budget);
    }
    let (mut rows, in_large_groups) = small_groups::skyline(keys);
    if !in_large_groups.is_empty() {
        let rest = keys.take(&in_large_groups);
        let (found, _) = skyline_among(&rest, &thin(&rest), 0, budget)?;
        rows.extend(found.iter().map(|&row| in_large_groups[row as usize]));
    }
    Ok((rows, LastLayer::Nothing))
}

/// Returns the `candidates` that no other candidate dominates, in no particular order.
///
/// `candidates` must be in increasing order. Rows numbered below `merged_len` dominate no row, so
/// they are looked up in the index without being put into it.
fn skyline_among(
    keys: &Keys,
    candidates: &[u32],
    merged_len: usize,
    budget: &dyn Budget,
) -> Result<(Vec<u32>, LastLayer)> {
    let threads = budget.threads();
    if sweep::suits(keys) {
        if keys.criteria().len() == 3 {
            return Ok((
                sweep::of_three(keys, candidates, threads),
                LastLayer::Nothing,
            ));
        }
        // A skyline of two criteria is a line, so its sorted order already suits a tree.
        let rows = sweep::of_two(keys, candidates, threads);
        return Ok((rows.clone(), LastLayer::Arranged(rows)));
    }
    if candidates.len() <= MOST_PAIRED {
        return Ok((by_all_pairs(keys, candidates), LastLayer::Nothing));
    }
    let (old, new) =
        candidates.split_at(candidates.partition_point(|&row| (row as usize) < merged_len));
    let (index, order) = Index::build(keys, new, threads);
    let mut rows = index.undominated_among(keys, old, budget)?;
    rows.extend(
        index
            .own_skyline(budget)?
            .iter()
            .map(|&row| order[row as usize]),
    );
    Ok((
        rows,
        if old.is_empty() {
            LastLayer::Index(index)
        } else {
            LastLayer::Nothing
        },
    ))
}

/// Returns the skyline of a few `candidates`, by comparing each with the candidates after it.
fn by_all_pairs(keys: &Keys, candidates: &[u32]) -> Vec<u32> {
    let (rows, mut point) = (keys.take(candidates), vec![0; keys.width()]);
    let (mut dominated, mut kept) = (vec![0u16; rows.tiles()], Vec::new());
    // A dominated row is compared no further, since the skyline dominates all that it does.
    vectorized!(kernel => 'rows: for (row, &candidate) in candidates.iter().enumerate() {
        if dominated[row / LANES] >> (row % LANES) & 1 == 1 {
            continue;
        }
        rows.copy_row(row, &mut point);
        for (tile, dominated) in dominated.iter_mut().enumerate().skip(row / LANES) {
            let comparison = kernel.compare(rows.tile(tile), &point);
            if comparison.winners(Relation::Dominates) & rows.occupied(tile) != 0 {
                continue 'rows;
            }
            *dominated |= comparison.losers();
        }
        kept.push(candidate);
    });
    kept
}

/// Returns a superset of the skyline, in increasing order: the rows that get past [`thin`]. If
/// thinning shows that the rows often dominate each other and still leaves many, it returns the
/// exact skyline.
pub(crate) fn reduce(keys: &Keys) -> Result<Vec<u32>> {
    if small_groups::suits(keys) {
        let mut rows = skyline(keys, 0, &Unlimited)?.0;
        rows.sort_unstable();
        return Ok(rows);
    }
    let mut rows = thin(keys);
    if (LEAST_THINNED..keys.len() / 8 * 7).contains(&rows.len()) {
        rows = skyline_among(keys, &rows, 0, &Unlimited)?.0;
        rows.sort_unstable();
    }
    Ok(rows)
}

/// Returns the rows that a few strong rows do not dominate, in increasing order. It chooses new
/// strong rows and repeats for as long as a round removes more than half of the rows.
fn thin(keys: &Keys) -> Vec<u32> {
    let mut rows = keys.all_rows();
    let mut thinned = None;
    while rows.len() >= LEAST_THINNED {
        let current = thinned.as_ref().unwrap_or(keys);
        let candidates = (rows.len() / 32).clamp(16, 128);
        // On few rows, a larger sample would cost more than the better choice saves.
        let sampled = (rows.len() / 8).max(LEAST_THINNED / 2);
        let strong = StrongRows::choose(&current.sample(candidates), current, sampled);
        if strong.is_empty() {
            break;
        }
        let (survivors, _) = strong.survivors(current);
        let removed_much = survivors.len() < rows.len() / 2;
        rows = survivors.iter().map(|&row| rows[row as usize]).collect();
        if !removed_much {
            break;
        }
        thinned = Some(current.take(&survivors));
    }
    rows
}
