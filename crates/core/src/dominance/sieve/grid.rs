//! Rules most rows out with one look-up each, however long the front is.
//!
//! All keys but one are cut into cells. A cell holds the worst last key that a row in it may have:
//! anything worse is dominated by a row of the front that is no worse than the whole cell.
//!
//! ```text
//! front            (10, 7)            (32, 4)   (41, 2)
//! first key   ..9   10..19   20..29   30..39    40..49    50..
//! limit       any     7        6        6         3        1
//! ```

use crate::dominance::kernels::{Kernel, LANES, Lanes, padded, vectorized};
use crate::dominance::keys::axis::{Axis, Spread};
use crate::dominance::keys::packed::Packed;
use crate::dominance::keys::{Keys, bits};

/// With more criteria the cells are too coarse to beat a few strong rows.
const MOST_CRITERIA: usize = 4;
/// The limits should stay in the processor's second cache.
const MOST_CELLS: usize = 1 << 16;
const MOST_AXIS_CELLS: usize = 1 << 12;
const LEAST_AXIS_CELLS: usize = 4;
/// Shapes are tried with so many rows of the front.
const TRIAL_ROWS: usize = 4096;

pub(crate) struct Grid {
    /// The first varies slowest.
    axes: Vec<Cut>,
    /// The column that is not cut.
    last: usize,
    limits: Vec<i64>,
}

#[derive(Clone, Copy)]
struct Cut {
    column: usize,
    axis: Axis,
}

impl Grid {
    pub fn is_possible(front: &Keys) -> bool {
        front.criteria().len() <= MOST_CRITERIA && front.len() > 0
    }

    /// The grid that leaves the fewest rows of a sample of the input.
    pub fn choose(front: &Keys, sample: &Keys) -> Option<Self> {
        let spreads = Spread::of_columns(front);
        let groups = front.is_grouped().then(|| spreads[0].ends);
        if groups.is_some_and(|(low, high)| high - low >= MOST_AXIS_CELLS as i64 - 2) {
            return None;
        }
        let groups = groups.map(|ends| Cut {
            column: 0,
            axis: Axis::over_keys(ends, MOST_AXIS_CELLS),
        });
        let columns: Vec<_> = front.criteria().map(|c| (c, &spreads[c])).collect();
        let trial_rows = front.spread(TRIAL_ROWS);

        let mut best: Option<(usize, Self)> = None;
        for last in front.criteria() {
            let others: Vec<_> = columns.iter().filter(|c| c.0 != last).copied().collect();
            // Even shares, and with two axes also a fine one beside a coarse one.
            let favoured = others.iter().filter(|_| others.len() == 2).map(|c| c.0);
            for favoured in favoured.map(Some).chain([None]) {
                let Some(axes) = shape(groups, &others, favoured) else {
                    continue;
                };
                let grid = Self::new(&trial_rows, axes, last);
                let left = grid.survivors(sample).len();
                if best.as_ref().is_none_or(|(fewest, _)| left < *fewest) {
                    best = Some((left, grid));
                }
            }
        }
        best.map(|(_, grid)| match front.len() > TRIAL_ROWS {
            true => Self::new(front, grid.axes, grid.last),
            false => grid,
        })
    }

    fn new(front: &Keys, axes: Vec<Cut>, last: usize) -> Self {
        let cells = axes.iter().map(|cut| cut.axis.len()).product();
        let mut grid = Self {
            limits: vec![i64::MAX; cells],
            axes,
            last,
        };
        let ordered = usize::from(front.is_grouped());
        (0..front.len()).for_each(|row| grid.enter(front, row, ordered));
        let mut stride = 1;
        for cut in grid.axes[ordered..].iter().rev() {
            carry_forward(&mut grid.limits, stride, cut.axis.len());
            stride *= cut.axis.len();
        }
        grid
    }

    /// Limits the first cell that the row is no worse than. In the cells after it the row is better
    /// on an axis, so that it dominates an equal last key too.
    fn enter(&mut self, front: &Keys, row: usize, ordered: usize) {
        let (mut first, mut stride) = (0, 1);
        let mut steps = [None; MOST_CRITERIA + 1];
        for (nth, Cut { column, axis }) in self.axes.iter().enumerate().rev() {
            let key = front.get(row, *column);
            let own = axis.cell(key) as usize;
            let cell = if nth < ordered {
                own
            } else {
                axis.first_from(key)
            };
            if cell == axis.len() {
                return;
            }
            steps[nth] =
                (nth >= ordered && own + 1 < axis.len()).then(|| (own + 1 - cell) * stride);
            first += cell * stride;
            stride *= axis.len();
        }
        let key = front.get(row, self.last);
        let strictly = steps
            .iter()
            .flatten()
            .map(|step| (first + step, key.saturating_sub(1)));
        for (cell, limit) in strictly.chain([(first, key)]) {
            self.limits[cell] = self.limits[cell].min(limit);
        }
    }

    /// The rows that keep to their cell's limit.
    pub fn survivors(&self, keys: &Keys) -> Vec<u32> {
        self.within_limits(keys, &[])
    }

    /// The same, and keys that are right in those rows.
    pub fn survivors_of_packed(&self, mut packed: Packed) -> (Vec<u32>, Keys) {
        packed.unpack_column(self.last);
        let table = |Cut { column, axis }: &Cut| {
            let coded = packed.coded(*column)?;
            Some((axis.table(&coded.entries), &coded.codes[..]))
        };
        let tables: Vec<_> = self.axes.iter().map(table).collect();
        let rows = self.within_limits(&packed.keys, &tables);
        let keys = packed.unpack_rows(&rows);
        (rows, keys)
    }

    /// An axis with a table takes its cells from that, by each row's code.
    fn within_limits(&self, keys: &Keys, tables: &[Option<(Vec<u32>, &[u32])>]) -> Vec<u32> {
        const TILES: usize = 32;
        let mut rows = Vec::new();
        let (limits, mut found) = (&self.limits[..], [Lanes([0; LANES]); TILES]);
        vectorized!(kernel => for first in (0..keys.tiles()).step_by(TILES) {
            // Cells, then their limits, then comparisons, so that none waits for the one before.
            let mut cells = [[0u32; LANES]; TILES];
            let tiles = first..keys.tiles().min(first + TILES);
            for (nth, Cut { column, axis }) in self.axes.iter().enumerate() {
                let len = axis.len() as u32;
                if let Some(Some((table, codes))) = tables.get(nth) {
                    let (whole, last) = padded(&codes[first * LANES..]);
                    for (tile, cells) in cells[..tiles.len()].iter_mut().enumerate() {
                        let on_axis = kernel.look_up(table, whole.get(tile).unwrap_or(&last));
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
                let within = !kernel.greater(&keys.tile(tile)[self.last], found);
                for lane in bits(within & keys.occupied(tile)) {
                    rows.push((tile * LANES + lane) as u32);
                }
            }
        });
        rows
    }
}

/// Shares out the cells. An axis that needs fewer than its share leaves the rest to the others.
fn shape(
    groups: Option<Cut>,
    columns: &[(usize, &Spread)],
    favoured: Option<usize>,
) -> Option<Vec<Cut>> {
    let mut axes = Vec::from_iter(groups);
    let mut columns = columns.to_vec();
    columns.sort_by_key(|(column, spread)| (Some(*column) != favoured, spread.cells_needed()));
    for (nth, &(column, spread)) in columns.iter().enumerate() {
        let room = MOST_CELLS / axes.iter().map(|cut| cut.axis.len()).product::<usize>();
        let share = match Some(column) == favoured {
            true => room / (4 * LEAST_AXIS_CELLS),
            false => (room as f64).powf(1.0 / (columns.len() - nth) as f64) as usize,
        };
        if share < LEAST_AXIS_CELLS {
            return None;
        }
        let axis = spread.axis(share.min(MOST_AXIS_CELLS));
        axes.push(Cut { column, axis });
    }
    Some(axes)
}

/// Along one axis, gives each cell the least limit of those before it.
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
