//! What a front tries before it searches: its [`Strong`] rows, and once those have proved too weak,
//! a [`Grid`]. Both are chosen against the input at hand, and affect speed alone.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::grid::Grid;
use super::keys::Keys;
use super::strong::Strong;

/// A batch smaller than this says too little about the input.
const TELLING_ROWS: usize = 200;
const MOST_STRONG_CANDIDATES: usize = 2048;
const GRID_SAMPLE_ROWS: usize = 2048;
/// Costs, in comparisons of a tile with a row. A grid is chosen once it would have saved its own.
const SEARCH_COST: usize = 12;
const GRID_TILE_COST: usize = 4;
const GRID_CHOICE_COST: usize = 400_000;

#[derive(Default)]
pub(super) struct Sieve {
    strong: OnceLock<Strong>,
    /// What the strong rows have cost beyond a grid's look-ups.
    excess: AtomicUsize,
    has_tried_grid: AtomicBool,
    grid: OnceLock<Grid>,
}

impl Sieve {
    /// The rows that may not be dominated. Whatever one of the `points` dominates must be, and
    /// `strongest` are some of those.
    pub fn survivors(&self, points: &Keys, strongest: &Keys, keys: &Keys) -> Vec<u32> {
        if keys.len() < TELLING_ROWS && self.strong.get().is_none() {
            return keys.all_rows();
        }
        let strong = self.strong.get_or_init(|| match strongest.len() {
            ..=MOST_STRONG_CANDIDATES => Strong::choose(strongest, keys),
            _ => Strong::choose(&strongest.spread(MOST_STRONG_CANDIDATES), keys),
        });
        if let Some(grid) = self.grid.get() {
            return grid.survivors(keys);
        }
        let (rows, comparisons) = strong.survivors(keys);
        let cost = comparisons + SEARCH_COST * rows.len();
        let excess = cost.saturating_sub(GRID_TILE_COST * keys.tiles());
        if self.excess.fetch_add(excess, Relaxed) > GRID_CHOICE_COST + points.len()
            && keys.len() >= TELLING_ROWS
            && Grid::is_possible(points)
            // Other threads go on without it meanwhile.
            && !self.has_tried_grid.swap(true, Relaxed)
            && let Some(grid) = Grid::choose(points, &keys.spread(GRID_SAMPLE_ROWS))
            && GRID_TILE_COST * keys.tiles() + SEARCH_COST * grid.survivors(keys).len() < cost
        {
            self.grid.get_or_init(|| grid);
        }
        rows
    }
}
