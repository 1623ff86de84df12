//! What a front tries before it searches: its [`Strong`] rows, and once those have proved too weak,
//! [`Ladders`] and then a [`Grid`]. Each is kept only if it does better on the input at hand, and
//! affects speed alone.

pub(crate) mod grid;
pub(crate) mod ladders;
pub(crate) mod strong;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use self::grid::Grid;
use self::ladders::Ladders;
use self::strong::Strong;
use crate::dominance::keys::Keys;
use crate::dominance::keys::packed::Packed;

/// A batch smaller than this says too little about the input.
const TELLING_ROWS: usize = 200;
/// What a champion leaves of a batch may be as small as this.
const LEAST_TRIAL_ROWS: usize = 32;
const MOST_STRONG_CANDIDATES: usize = 512;
const GRID_SAMPLE_ROWS: usize = 2048;
/// Costs, in comparisons of a tile with a row. A sieve is tried once it would have saved its own.
const SEARCH_COST: usize = 12;
const LADDERS_TILE_COST: usize = 10;
const LADDERS_COST: usize = 8_000;
const GRID_TILE_COST: usize = 4;
const GRID_CHOICE_COST: usize = 400_000;
/// With one axis for the criteria, there are few cells and two shapes.
const LINE_CHOICE_COST: usize = 6_000;

#[derive(Default)]
pub(crate) struct Sieve {
    strong: OnceLock<Strong>,
    /// What the batches have cost beyond a grid's look-ups.
    excess: AtomicUsize,
    ladders: Trial<Ladders>,
    grid: Trial<Grid>,
}

/// Tried once, by one thread. The others go on without it meanwhile.
struct Trial<T> {
    has_started: AtomicBool,
    kept: OnceLock<T>,
}

impl<T> Default for Trial<T> {
    fn default() -> Self {
        Self {
            has_started: AtomicBool::new(false),
            kept: OnceLock::new(),
        }
    }
}

impl<T> Trial<T> {
    fn run(&self, trial: impl FnOnce() -> Option<T>) {
        if !self.has_started.swap(true, Relaxed)
            && let Some(sieve) = trial()
        {
            self.kept.get_or_init(|| sieve);
        }
    }
}

impl Sieve {
    /// The rows that may not be dominated, and keys that are right in those. Whatever one of the
    /// `points` dominates must be, and `strongest` are some of those.
    pub fn survivors(&self, points: &Keys, strongest: &Keys, batch: Packed) -> (Vec<u32>, Keys) {
        if let Some(grid) = self.grid.kept.get() {
            return grid.survivors_of_packed(batch);
        }
        let keys = batch.unpack();
        (self.without_grid(points, strongest, &keys), keys)
    }

    fn without_grid(&self, points: &Keys, strongest: &Keys, keys: &Keys) -> Vec<u32> {
        if keys.len() < TELLING_ROWS && self.strong.get().is_none() {
            return keys.all_rows();
        }
        let (rows, comparisons) = match self.ladders.kept.get() {
            Some(ladders) => (ladders.survivors(keys), LADDERS_TILE_COST * keys.tiles()),
            None => self.strong(strongest, keys).survivors(keys),
        };
        let cost = comparisons + SEARCH_COST * rows.len();
        let excess = cost.saturating_sub(GRID_TILE_COST * keys.tiles());
        let excess = excess + self.excess.fetch_add(excess, Relaxed);
        if keys.len() < LEAST_TRIAL_ROWS || points.len() == 0 {
            return rows;
        }
        let is_cheaper = |tile_cost: usize, left: Vec<u32>| {
            tile_cost * keys.tiles() + SEARCH_COST * left.len() < cost
        };
        let is_telling = keys.len() >= TELLING_ROWS;
        let grid_cost = match points.criteria().len() {
            ..=2 => LINE_CHOICE_COST,
            _ => GRID_CHOICE_COST,
        };
        if is_telling && excess > grid_cost + points.len() && Grid::is_possible(points) {
            self.grid.run(|| {
                let grid = Grid::choose(points, &keys.spread(GRID_SAMPLE_ROWS))?;
                is_cheaper(GRID_TILE_COST, grid.survivors(keys)).then_some(grid)
            });
        } else if excess > LADDERS_COST {
            self.ladders.run(|| {
                let ladders = Ladders::new(strongest);
                is_cheaper(LADDERS_TILE_COST, ladders.survivors(keys)).then_some(ladders)
            });
        }
        rows
    }

    pub fn champion(&self) -> Option<&[i64]> {
        self.strong.get()?.champion()
    }

    fn strong(&self, candidates: &Keys, keys: &Keys) -> &Strong {
        self.strong.get_or_init(|| match candidates.len() {
            ..=MOST_STRONG_CANDIDATES => Strong::choose(candidates, keys),
            _ => Strong::choose(&candidates.spread(MOST_STRONG_CANDIDATES), keys),
        })
    }
}
