//! The cheap filter that a front applies before it searches its index.
//!
//! There are three kinds of sieve. A front starts with the first, and tries the others once the
//! input has cost enough to pay for building them:
//!
//! | Kind | Work on the input | Suits |
//! |---|---|---|
//! | [`StrongRows`] | Up to 24 comparisons for a tile | Input that a few rows dominate |
//! | [`Ladders`] | One look-up for each key | Fronts whose strong rows are too weak |
//! | [`Grid`] | One look-up for each row | Up to 4 criteria, on long inputs |
//!
//! A new kind is kept only if it is cheaper on the batch at hand. Every kind removes only dominated
//! rows and may let others through, so the choice affects speed alone.

pub(crate) mod grid;
pub(crate) mod ladders;
pub(crate) mod strong;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use self::grid::Grid;
use self::ladders::Ladders;
use self::strong::StrongRows;
use crate::dominance::keys::Keys;
use crate::dominance::keys::packed::PackedKeys;

/// A batch with fewer rows than this says too little about the input to choose strong rows or a
/// grid by.
const TELLING_ROWS: usize = 200;
/// The fewest rows that ladders are tried on. What a champion leaves of a batch may be this small.
const LEAST_TRIAL_ROWS: usize = 32;
/// The most rows of the front that the strong rows are chosen from.
const MOST_STRONG_CANDIDATES: usize = 512;
/// The most rows of input that the shapes of a grid are scored on.
const GRID_SAMPLE_ROWS: usize = 2048;
/// The cost of searching the index for one row. The unit of all these costs is one comparison of a
/// tile with a point.
const SEARCH_COST: usize = 12;
/// The cost of passing one tile through the ladders.
const LADDERS_TILE_COST: usize = 10;
/// The cost of building the ladders.
const LADDERS_COST: usize = 8_000;
/// The cost of passing one tile through a grid.
const GRID_TILE_COST: usize = 4;
/// The cost of choosing and building a grid for three or four criteria.
const GRID_CHOICE_COST: usize = 400_000;
/// The cost of choosing and building a grid for up to two criteria, which has few cells and at most
/// two shapes.
const LINE_CHOICE_COST: usize = 6_000;

/// The sieves of one front. They are built on demand, and shared by all threads that use the front.
#[derive(Default)]
pub(crate) struct Sieve {
    strong: OnceLock<StrongRows>,
    /// What the batches so far have cost beyond the look-ups of a grid. A sieve is tried once this
    /// exceeds the cost of building it.
    excess: AtomicUsize,
    ladders: Trial<Ladders>,
    grid: Trial<Grid>,
}

/// A sieve that is tried once, by one thread. The other threads go on without it meanwhile.
struct Trial<T> {
    has_started: AtomicBool,
    /// The sieve, if the trial has ended and found it cheaper.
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
    /// Runs `trial` unless a trial has already started, and keeps the sieve that it returns.
    fn run(&self, trial: impl FnOnce() -> Option<T>) {
        if !self.has_started.swap(true, Relaxed)
            && let Some(sieve) = trial()
        {
            self.kept.get_or_init(|| sieve);
        }
    }
}

impl Sieve {
    /// Returns the rows of `batch` that the sieve cannot rule out, and keys that are valid in those
    /// rows.
    ///
    /// The sieves are built from `points`, so the front must dominate whatever one of them
    /// dominates. `strongest` is the subset of `points` that is likely to dominate the most.
    pub fn survivors(
        &self,
        points: &Keys,
        strongest: &Keys,
        batch: PackedKeys,
    ) -> (Vec<u32>, Keys) {
        if let Some(grid) = self.grid.kept.get() {
            return grid.survivors_of_packed(batch);
        }
        let keys = batch.unpack();
        (self.without_grid(points, strongest, &keys), keys)
    }

    /// Sieves `keys` with the ladders or the strong rows, and tries a better sieve for later
    /// batches if that is due.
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
                let grid = Grid::choose(points, &keys.sample(GRID_SAMPLE_ROWS))?;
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

    /// Returns the keys of the row that dominates nearly all input by itself, if one has been
    /// found.
    pub fn champion(&self) -> Option<&[i64]> {
        self.strong.get()?.champion()
    }

    /// Returns the strong rows. The first call chooses them from `candidates`, by how much of
    /// `keys` they dominate.
    fn strong(&self, candidates: &Keys, keys: &Keys) -> &StrongRows {
        let choose = |candidates: &Keys| StrongRows::choose(candidates, keys, keys.len());
        self.strong.get_or_init(|| match candidates.len() {
            ..=MOST_STRONG_CANDIDATES => choose(candidates),
            _ => choose(&candidates.sample(MOST_STRONG_CANDIDATES)),
        })
    }
}
