//! Tests a row against hundreds of a front's rows with one look-up for each key, and no branch.
//!
//! Each column is cut into cells. A cell has a bit for each of those rows that is no worse than all
//! of it. A row of the input is dominated if a bit is set in all of its cells:
//!
//! ```text
//! front              (10, 7) (32, 4) (41, 2)
//! first in 30..39       1       0       0       The row (35, 8) has these two cells,
//! second in 8..9        1       1       1       and (10, 7) is in both.
//! ```

use crate::dominance::kernels::{BITS, Bits, CODE_LANES, Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::{Axis, Spread};

/// The cells of all columns together, which should stay close to the processor.
const ALL_CELLS: usize = 512;
const LEAST_CELLS: usize = 64;

pub(crate) struct Ladders(Vec<Ladder>);

struct Ladder {
    axis: Axis,
    rungs: Vec<Bits>,
}

impl Ladders {
    /// Of some of these rows, of which there is at least one.
    pub fn new(front: &Keys) -> Self {
        let rows = front.spread(BITS);
        let spreads = Spread::of_columns(&rows);
        // In one column a row must be better, so that equal rows stay. This one has the fewest ties.
        let strict = (rows.criteria()).max_by_key(|&column| spreads[column].cells_needed());
        let cells = LEAST_CELLS.max(ALL_CELLS / rows.width());
        let ladder = |(column, spread): (usize, &Spread)| {
            let axis = spread.axis(cells);
            let mut rungs = vec![Bits::NONE; axis.len()];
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
            spreads.iter().enumerate().map(ladder).collect()
        }))
    }

    /// The rows that may not be dominated.
    pub fn survivors(&self, keys: &Keys) -> Vec<u32> {
        const TILES: usize = 8;
        if self.0.is_empty() {
            return keys.all_rows();
        }
        let (mut rows, mut len) = (vec![0; keys.len() + CODE_LANES], 0);
        let mut cells = vec![[0; LANES]; TILES * self.0.len()];
        vectorized!(kernel => for first in (0..keys.tiles()).step_by(TILES) {
            // Cells first and look-ups after, so that neither waits for the other.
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

    /// The lanes of a tile, with these cells on each ladder, that have no bit in all of them.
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
