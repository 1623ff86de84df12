//! Finds the skylines of small `DIFF` groups by comparing all pairs of rows in each group, which
//! needs neither a sort by a criterion nor an index.
//!
//! The rows are sorted by group, so the rows of a pair lie a short *distance* apart. One step
//! compares 16 neighbouring rows with the 16 rows at one distance from them, whatever their groups:
//!
//! ```text
//! group          a     a     a     b     b     c
//! distance 1    a:a   a:a    -    b:b    -
//! distance 2    a:a    -     -     -
//! distance 3     -     -     -                       no pair shares a group, so the steps end
//! ```
//!
//! No branch depends on the outcome of a comparison, or on where a group ends.

use super::index::arrange::by_group;
use super::kernels::{Kernel, LANES, Relation, vectorized};
use super::keys::{Keys, set_bits};

/// The most rows of a small group. The rows that one tile is compared with then fit a `u128`.
const MOST_ROWS: usize = u128::BITS as usize - LANES;

/// Returns whether `keys`, which must be fitted, has groups that are small on average.
pub(crate) fn suits(keys: &Keys) -> bool {
    keys.is_grouped() && keys.len() <= MOST_ROWS * keys.groups()
}

/// Returns the skyline of the rows that are in small groups, and all of the other rows.
pub(crate) fn skyline(keys: &Keys) -> (Vec<u32>, Vec<u32>) {
    let rows = keys.all_rows();
    let sorted = by_group(keys, &rows);
    // A large group spans at least one whole window of this many rows.
    let has_one_group = |rows: &[u32]| keys.group(rows[0]) == keys.group(rows[rows.len() - 1]);
    if !sorted.chunks_exact(MOST_ROWS / 2).any(has_one_group) {
        return (undominated(keys, &sorted), Vec::new());
    }
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for group in sorted.chunk_by(|&a, &b| keys.group(a) == keys.group(b)) {
        match group.len() {
            ..=MOST_ROWS => small.extend_from_slice(group),
            _ => large.extend_from_slice(group),
        }
    }
    (undominated(keys, &small), large)
}

/// Returns the skyline of `rows`, which must be sorted by group and have only small groups.
fn undominated(keys: &Keys, rows: &[u32]) -> Vec<u32> {
    // Each column is copied to one array, so that 16 keys can be loaded from any row on. Each row
    // of the padding is a group of its own.
    let column = |column: usize| -> Vec<i64> {
        let padding = (1..=2 * LANES as i64 + MOST_ROWS as i64).map(|nth| -nth);
        let own = rows.iter().map(|&row| keys.get(row as usize, column));
        own.chain(padding).collect()
    };
    let (groups, criteria) = ([column(0)], Vec::from_iter(keys.criteria().map(column)));

    let mut kept = Vec::with_capacity(rows.len());
    // Bit `i` says whether the row at `first + i` is known to be dominated.
    let mut dominated = 0u128;
    vectorized!(kernel => for (first, tile) in (0..).step_by(LANES).zip(rows.chunks(LANES)) {
        for distance in 1..MOST_ROWS {
            let by_group = kernel.compare_pairs(&groups, first, first + distance);
            let paired = !(by_group.better | by_group.worse);
            if paired == 0 {
                break;
            }
            let comparison = kernel.compare_pairs(&criteria, first, first + distance);
            dominated |= u128::from(paired & comparison.losers());
            dominated |= u128::from(paired & comparison.winners(Relation::Dominates)) << distance;
        }
        let occupied = u16::MAX >> (LANES - tile.len());
        kept.extend(set_bits(occupied & !dominated as u16).map(|lane| tile[lane]));
        dominated >>= LANES;
    });
    kept
}
