//! A sieve that rules out most rows with one look-up each, however long the front is.
//!
//! Every criterion but one is cut into cells by an [`Axis`]. The remaining criterion is the *limit
//! column*. Each cell of the grid holds a *limit*: the worst key that a row in the cell may have in
//! that column and still survive. With two criteria, the grid is a line:
//!
//! ```text
//! front               (10, 7)             (32, 4)   (41, 2)
//! first key   ..=9    10..=19   20..=29   30..=39   40..=49   50..
//! limit       any        7         6         6         3       1
//! ```
//!
//! The row (25, 7) is over its limit of 6, and (10, 7) dominates it. The limit of the cell before
//! is 7, because a row there may equal (10, 7). The row (35, 5) survives although (32, 4) dominates
//! it: that row cannot limit its own cell, which also holds the keys 30 and 31.
//!
//! The invariant is that a row over its cell's limit is dominated by a row of the front that is no
//! worse than the whole cell on every axis. `DIFF` groups get an axis of their own, with a cell for
//! each group, and limits do not carry over from one group to the next.

use crate::dominance::kernels::{Kernel, LANES, Lanes, padded, vectorized};
use crate::dominance::keys::axis::{Axis, Distribution};
use crate::dominance::keys::packed::{CodedKeys, PackedKeys};
use crate::dominance::keys::{Keys, set_bits};

/// With more criteria than this, the cells are too coarse to do better than a few strong rows.
const MOST_CRITERIA: usize = 4;
/// The most cells in a grid, chosen so that the limits stay in the processor's second-level cache.
const MOST_CELLS: usize = 1 << 16;
const MOST_AXIS_CELLS: usize = 1 << 12;
const LEAST_AXIS_CELLS: usize = 4;
/// The most rows of the front that a trial grid is built from.
const TRIAL_ROWS: usize = 4096;
/// The fewest rows of a batch for each combination of codes that make a limit for each worthwhile.
const LEAST_ROWS_FOR_CODES: usize = 8;

/// A coded column, with the cell of each of its entries. Without those, its codes are the cells.
type CodeLookup<'a> = (&'a CodedKeys, Option<Vec<u32>>);

/// A table of limits, indexed by the cells of all key columns but one.
pub(crate) struct Grid {
    /// The axes, starting with that of the groups if there are any. The first varies slowest in
    /// `limits`.
    axes: Vec<GridAxis>,
    /// The key column that is compared with the limits, and is not cut into cells.
    limit_column: usize,
    /// The limit of each cell, or `i64::MAX` where every row survives.
    limits: Vec<i64>,
}

/// One dimension of a grid: a key column, and the axis that cuts it into cells.
#[derive(Clone, Copy)]
struct GridAxis {
    column: usize,
    axis: Axis,
}

impl Grid {
    /// Returns whether `front` has rows, and few enough criteria for a grid.
    pub fn is_possible(front: &Keys) -> bool {
        front.criteria().len() <= MOST_CRITERIA && front.len() > 0
    }

    /// Tries each criterion as the limit column, and returns the grid that leaves the fewest rows
    /// of `sample`, a sample of the input. Returns `None` if there are too many groups.
    pub fn choose(front: &Keys, sample: &Keys) -> Option<Self> {
        let distributions = Distribution::of_columns(front);
        let groups = front.is_grouped().then(|| distributions[0].ends);
        if groups.is_some_and(|(low, high)| high - low >= MOST_AXIS_CELLS as i64 - 2) {
            return None;
        }
        let groups = groups.map(|ends| GridAxis {
            column: 0,
            axis: Axis::over_keys(ends, MOST_AXIS_CELLS),
        });
        let columns: Vec<_> = front.criteria().map(|c| (c, &distributions[c])).collect();
        let trial_rows = front.sample(TRIAL_ROWS);

        let mut best: Option<(usize, Self)> = None;
        for limit_column in front.criteria() {
            let others: Vec<_> = columns
                .iter()
                .filter(|c| c.0 != limit_column)
                .copied()
                .collect();
            // The cells are shared evenly. With two axes, a fine axis beside a coarse one is tried
            // too.
            let favoured = others.iter().filter(|_| others.len() == 2).map(|c| c.0);
            for favoured in favoured.map(Some).chain([None]) {
                let Some(axes) = shape(groups, &others, favoured) else {
                    continue;
                };
                let grid = Self::new(&trial_rows, axes, limit_column);
                let left = grid.survivors(sample).len();
                if best.as_ref().is_none_or(|(fewest, _)| left < *fewest) {
                    best = Some((left, grid));
                }
            }
        }
        // A trial grid knows only a sample of a long front, so the best shape is built again from
        // all rows.
        best.map(|(_, grid)| match front.len() > TRIAL_ROWS {
            true => Self::new(front, grid.axes, grid.limit_column),
            false => grid,
        })
    }

    /// Builds the grid of the given shape. Each row limits the first cells that it can, and the
    /// limits are then carried forward along every axis but that of the groups.
    fn new(front: &Keys, axes: Vec<GridAxis>, limit_column: usize) -> Self {
        let cells = axes.iter().map(|along| along.axis.len()).product();
        let mut grid = Self {
            limits: vec![i64::MAX; cells],
            axes,
            limit_column,
        };
        let group_axes = usize::from(front.is_grouped());
        (0..front.len()).for_each(|row| grid.enter(front, row, group_axes));
        let mut stride = 1;
        for along in grid.axes[group_axes..].iter().rev() {
            carry_forward(&mut grid.limits, stride, along.axis.len());
            stride *= along.axis.len();
        }
        grid
    }

    /// Lowers the limits of the first cells that `row` of the front can limit. The first
    /// `group_axes` axes hold groups.
    ///
    /// The first cell that the row is no worse than gets the row's key as its limit. In a cell past
    /// the row's own on some axis, the row is strictly better and dominates an equal key too, so
    /// the limit there is one less.
    fn enter(&mut self, front: &Keys, row: usize, group_axes: usize) {
        let (mut first, mut stride) = (0, 1);
        // For each axis, `steps` holds the offset from `first` to the nearest cell in which the row
        // is strictly better on that axis.
        let mut steps = [None; MOST_CRITERIA + 1];
        for (nth, GridAxis { column, axis }) in self.axes.iter().enumerate().rev() {
            let key = front.get(row, *column);
            let own = axis.cell(key) as usize;
            let cell = if nth < group_axes {
                own
            } else {
                axis.first_from(key)
            };
            if cell == axis.len() {
                return;
            }
            steps[nth] =
                (nth >= group_axes && own + 1 < axis.len()).then(|| (own + 1 - cell) * stride);
            first += cell * stride;
            stride *= axis.len();
        }
        let key = front.get(row, self.limit_column);
        let strictly = steps
            .iter()
            .flatten()
            .map(|step| (first + step, key.saturating_sub(1)));
        for (cell, limit) in strictly.chain([(first, key)]) {
            self.limits[cell] = self.limits[cell].min(limit);
        }
    }

    /// Returns the rows of `keys` that are within the limits of their cells.
    pub fn survivors(&self, keys: &Keys) -> Vec<u32> {
        self.within_limits(keys, &self.limits, &[])
    }

    /// Works like [`Self::survivors`] without unpacking the coded columns of all rows. Also returns
    /// keys that are valid in the surviving rows.
    pub fn survivors_of_packed(&self, mut packed: PackedKeys) -> (Vec<u32>, Keys) {
        packed.unpack_column(self.limit_column);
        let coded = |along: &GridAxis| packed.coded(along.column);
        let all_coded: Option<Vec<_>> = self.axes.iter().map(coded).collect();
        let rows = match all_coded.and_then(|all| Some((self.by_codes(&all)?, all))) {
            Some((limits, all)) => {
                let lookups = Vec::from_iter(all.into_iter().map(|coded| Some((coded, None))));
                self.within_limits(&packed.keys, &limits, &lookups)
            }
            None => {
                let lookup = |along| coded(along).map(|c| (c, Some(along.axis.table(&c.entries))));
                let lookups: Vec<_> = self.axes.iter().map(lookup).collect();
                self.within_limits(&packed.keys, &self.limits, &lookups)
            }
        };
        let keys = packed.unpack_rows(&rows);
        (rows, keys)
    }

    /// Returns the limit for each combination of codes, where every axis has a `coded` column. A
    /// row then takes one look-up in all. Returns `None` unless the combinations are few.
    fn by_codes(&self, coded: &[&CodedKeys]) -> Option<Vec<i64>> {
        let lens = coded.iter().map(|column| column.entries.len());
        if lens.fold(LEAST_ROWS_FOR_CODES, usize::saturating_mul) > coded.first()?.codes.len() {
            return None;
        }
        let mut cells = vec![0];
        for (GridAxis { axis, .. }, column) in self.axes.iter().zip(coded) {
            let on_axis = &axis.table(&column.entries)[..column.entries.len()];
            let next = |cell: usize| {
                on_axis
                    .iter()
                    .map(move |&own| cell * axis.len() + own as usize)
            };
            cells = cells.into_iter().flat_map(next).collect();
        }
        Some(cells.into_iter().map(|cell| self.limits[cell]).collect())
    }

    /// Returns the rows that are within their `limits`. `lookups` has an entry for each axis whose
    /// column is coded.
    fn within_limits(
        &self,
        keys: &Keys,
        limits: &[i64],
        lookups: &[Option<CodeLookup>],
    ) -> Vec<u32> {
        const TILES: usize = 32;
        let mut rows = Vec::new();
        let mut found = [Lanes([0; LANES]); TILES];
        vectorized!(kernel => for first in (0..keys.tiles()).step_by(TILES) {
            // Three separate loops find the cells, load their limits and compare, so that no step
            // waits for the one before it.
            let mut cells = [[0u32; LANES]; TILES];
            let tiles = first..keys.tiles().min(first + TILES);
            for (nth, GridAxis { column, axis }) in self.axes.iter().enumerate() {
                let len = axis.len() as u32;
                if let Some(Some((CodedKeys { entries, codes }, table))) = lookups.get(nth) {
                    let len = if table.is_some() { len } else { entries.len() as u32 };
                    let (whole, tail) = padded(&codes[first * LANES..]);
                    for (tile, cells) in cells[..tiles.len()].iter_mut().enumerate() {
                        let codes = whole.get(tile).unwrap_or(&tail);
                        let on_axis = match table {
                            Some(table) => kernel.look_up(table, codes),
                            None => *codes,
                        };
                        *cells = std::array::from_fn(|lane| cells[lane] * len + on_axis[lane]);
                    }
                    continue;
                }
                for (cells, tile) in cells.iter_mut().zip(tiles.clone()) {
                    let on_axis = axis.tile(kernel, &keys.tile(tile)[*column].0);
                    *cells = std::array::from_fn(|lane| cells[lane] * len + on_axis[lane]);
                }
            }
            for (found, cells) in found.iter_mut().zip(&cells[..tiles.len()]) {
                for lane in 0..LANES {
                    found.0[lane] = limits[cells[lane] as usize];
                }
            }
            for (found, tile) in found.iter().zip(tiles) {
                let within = !kernel.greater(&keys.tile(tile)[self.limit_column], found);
                for lane in set_bits(within & keys.occupied(tile)) {
                    rows.push((tile * LANES + lane) as u32);
                }
            }
        });
        rows
    }
}

/// Shares the cells out among the axes of `columns`, or returns `None` if an axis would get too
/// few.
///
/// An axis that needs fewer cells than its share leaves the rest to the others. The `favoured`
/// column goes first, and may take all but a coarse share.
fn shape(
    groups: Option<GridAxis>,
    columns: &[(usize, &Distribution)],
    favoured: Option<usize>,
) -> Option<Vec<GridAxis>> {
    let mut axes = Vec::from_iter(groups);
    let mut columns = columns.to_vec();
    columns.sort_by_key(|(column, distribution)| {
        (Some(*column) != favoured, distribution.cells_needed())
    });
    for (nth, &(column, distribution)) in columns.iter().enumerate() {
        let cells_left = MOST_CELLS / axes.iter().map(|along| along.axis.len()).product::<usize>();
        let share = match Some(column) == favoured {
            true => cells_left / (4 * LEAST_AXIS_CELLS),
            false => (cells_left as f64).powf(1.0 / (columns.len() - nth) as f64) as usize,
        };
        if share < LEAST_AXIS_CELLS {
            return None;
        }
        let axis = distribution.axis(share.min(MOST_AXIS_CELLS));
        axes.push(GridAxis { column, axis });
    }
    Some(axes)
}

/// Lowers each limit to the least limit before it along one axis, which has `len` cells that lie
/// `stride` apart.
fn carry_forward(limits: &mut [i64], stride: usize, len: usize) {
    vectorized!(_ => for line in limits.chunks_mut(stride * len) {
        if stride == 1 {
            let mut least = i64::MAX;
            for limit in line {
                least = least.min(*limit);
                *limit = least;
            }
            continue;
        }
        for cell in 1..len {
            let (before, here) = line[(cell - 1) * stride..][..2 * stride].split_at_mut(stride);
            for (limit, before) in here.iter_mut().zip(before) {
                *limit = (*limit).min(*before);
            }
        }
    });
}
