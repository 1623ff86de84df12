//! A sieve that tests a row against up to 512 rows of the front, with one look-up for each key and
//! no branch.
//!
//! Each column has a *ladder*: an [`Axis`] with a *rung* for each cell. A rung is a bitmap of the
//! front's rows that are no worse in that column than every key of the cell, so each rung includes
//! the rung before it. For the front A = (10, 7), B = (32, 4) and C = (41, 2):
//!
//! ```text
//! first key (strict)   A B C        second key   A B C
//!    ..=19             0 0 0          ..=1       0 0 0
//!  20..=29             1 0 0         2..=3       0 0 1
//!  30..=39             1 0 0         4..=5       0 1 1
//!  40..=49             1 1 0         6..=7       0 1 1
//!  50..                1 1 1         8..         1 1 1
//! ```
//!
//! A row of input takes its rung from each ladder, and intersects them. The row (35, 8) gets
//! `100 & 111 = 100`, so A dominates it. The row (35, 5) gets `100 & 011 = 000` and survives. B
//! does dominate that row, but shares a cell with it, so the index has to find that out.
//!
//! The invariant is that a bit that is set in all of a row's rungs names a row that dominates it.
//! To keep a row from being removed by its equal, the rungs of one *strict* column hold only the
//! rows that are better than the whole cell.

use crate::dominance::kernels::{BITS, Bits, CODE_LANES, Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::{Axis, Distribution};

/// The number of cells that all columns share, chosen so that the rungs stay in a near cache.
const ALL_CELLS: usize = 512;
/// The number of cells that a column may have, however many columns there are.
const LEAST_CELLS: usize = 64;

/// One ladder for each key column, or none if all criteria are `DIFF`.
pub(crate) struct Ladders(Vec<Ladder>);

/// The cells of one column, and the rung of each cell.
struct Ladder {
    axis: Axis,
    rungs: Vec<Bits>,
}

impl Ladders {
    /// Builds the ladders from a sample of `front`, which must not be empty.
    pub fn new(front: &Keys) -> Self {
        let rows = front.sample(BITS);
        let distributions = Distribution::of_columns(&rows);
        // The strict column is the one with the widest range of keys, which should have the fewest
        // ties.
        let strict = (rows.criteria()).max_by_key(|&column| distributions[column].cells_needed());
        let cells = LEAST_CELLS.max(ALL_CELLS / rows.width());
        let ladder = |(column, distribution): (usize, &Distribution)| {
            let axis = distribution.axis(cells);
            let mut rungs = vec![Bits::NONE; axis.len()];
            // Each row is entered in its first rung, and the next loop carries it to the later
            // rungs.
            for row in 0..rows.len() {
                let key = rows.get(row, column);
                let first = match Some(column) == strict {
                    true => axis.cell(key) as usize + 1,
                    false => axis.first_from(key),
                };
                if let Some(rung) = rungs.get_mut(first) {
                    rung.0[row / CODE_LANES] |= 1 << (row % CODE_LANES);
                }
            }
            for cell in 1..rungs.len() {
                rungs[cell] = Bits(std::array::from_fn(|w| {
                    rungs[cell].0[w] | rungs[cell - 1].0[w]
                }));
            }
            Ladder { axis, rungs }
        };
        Self(strict.map_or(Vec::new(), |_| {
            distributions.iter().enumerate().map(ladder).collect()
        }))
    }

    /// Returns the rows of `keys` that the ladders cannot prove to be dominated.
    pub fn survivors(&self, keys: &Keys) -> Vec<u32> {
        const TILES: usize = 8;
        if self.0.is_empty() {
            return keys.all_rows();
        }
        let (mut rows, mut len) = (vec![0; keys.len() + CODE_LANES], 0);
        let mut cells = vec![[0; LANES]; TILES * self.0.len()];
        vectorized!(kernel => for first in (0..keys.tiles()).step_by(TILES) {
            // All cells of these tiles are computed before any look-up, so that neither step waits
            // for the other.
            let tiles = first..keys.tiles().min(first + TILES);
            for (column, ladder) in self.0.iter().enumerate() {
                for tile in tiles.clone() {
                    let on_axis = ladder.axis.tile(kernel, &keys.tile(tile)[column].0);
                    cells[(tile - first) * self.0.len() + column] = on_axis;
                }
            }
            for (tile, cells) in tiles.zip(cells.chunks(self.0.len())) {
                let alive = self.unbeaten(kernel, cells) & u32::from(keys.occupied(tile));
                kernel.list(alive, (tile * LANES) as u32, &mut rows[len..]);
                len += alive.count_ones() as usize;
            }
        });
        rows.truncate(len);
        rows
    }

    /// Returns a mask of the lanes of a tile whose rungs have no bit in common. `cells` holds the
    /// tile's cells on each ladder.
    #[inline(always)]
    fn unbeaten<K: Kernel>(&self, kernel: K, cells: &[[u32; LANES]]) -> u32 {
        let mut alive = 0;
        for part in 0..LANES / K::BITS_IN_REGISTERS {
            let first = part * K::BITS_IN_REGISTERS;
            let mut winners = [Bits::ALL; LANES];
            for (ladder, cells) in self.0.iter().zip(cells) {
                for nth in 0..K::BITS_IN_REGISTERS {
                    let rung = &ladder.rungs[cells[first + nth] as usize];
                    winners[nth] = kernel.both(&winners[nth], rung);
                }
            }
            for (nth, winners) in winners[..K::BITS_IN_REGISTERS].iter().enumerate() {
                alive |= u32::from(kernel.is_empty(winners)) << (first + nth);
            }
        }
        alive
    }
}
