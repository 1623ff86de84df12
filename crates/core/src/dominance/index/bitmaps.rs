//! The index for many criteria, where a tree would prune little.
//!
//! The rows are arranged so that each [`Slab`] of 512 rows is a compact box. `bitmap_search` takes
//! many points from slab to slab.

use super::bitmap_search::{BitmapSearch, Verdicts};
use super::codes::Codes;
use super::slab::{SLAB_ROWS, Slab};
use crate::dominance::kernels::{CODE_LANES, LANES, Relation, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::Axis;
use crate::dominance::threads;

/// With fewer slabs than this, an extra slab of the strongest rows costs more than it saves.
const LEAST_SLABS_FOR_STRONGEST: usize = 8;
/// The number of rows that are searched to see whether the codes tell the rows apart.
const PROBE_ROWS: usize = 64;
/// The most tiles that a probed row may be compared with in vain, on average, before a tree is
/// preferred.
const MOST_MISSES: usize = 24;
pub(super) const SLAB_TILES: usize = SLAB_ROWS / LANES;

/// A set of rows, divided into slabs.
pub(crate) struct Bitmaps {
    /// The keys of all rows. Slab `i` describes the 512 rows from `i * SLAB_ROWS` on.
    pub rows: Keys,
    /// For each column, the axis that turns its keys into codes.
    pub(super) axes: Vec<Axis>,
    pub(super) slabs: Vec<Slab>,
    /// The best corner of each slab, as one row of codes.
    pub(super) corners: Codes,
    /// A copy of the rows that are likely to dominate the most, with their slab. Every point visits
    /// this slab first.
    pub(super) strongest: Option<(Keys, Slab)>,
}

impl Bitmaps {
    /// Builds the index of `rows`, which should be in an order that keeps close rows together.
    pub fn of_arranged(rows: Keys, axes: Vec<Axis>, threads: usize) -> Self {
        let slab = |slab: usize| {
            let len = SLAB_ROWS.min(rows.len() - slab * SLAB_ROWS);
            let codes = Codes::of_tiles(&rows, slab * SLAB_TILES, len, &axes);
            (Slab::new(&codes), weaknesses(&codes, &axes))
        };
        let count = rows.len().div_ceil(SLAB_ROWS);
        let slabs = threads::map(0..count, threads.min(count / 32), slab);
        let (slabs, weaknesses): (Vec<_>, Vec<_>) = slabs.into_iter().unzip();

        let mut corners = Codes::zeroed(count, axes.len());
        for (nth, slab) in slabs.iter().enumerate() {
            corners.set_row(nth, &slab.corner);
        }
        let strongest = (count >= LEAST_SLABS_FOR_STRONGEST).then(|| {
            let mut ranked: Vec<_> = weaknesses.into_iter().flatten().zip(0u32..).collect();
            ranked.select_nth_unstable(SLAB_ROWS);
            ranked.truncate(SLAB_ROWS);
            ranked.sort_unstable();
            let strongest = rows.take(&ranked.iter().map(|entry| entry.1).collect::<Vec<_>>());
            let slab = Slab::new(&Codes::of(&strongest, &axes));
            (strongest, slab)
        });
        Self {
            rows,
            axes,
            slabs,
            corners,
            strongest,
        }
    }

    pub fn bytes(&self) -> usize {
        let strongest = (self.strongest.iter()).map(|(rows, slab)| rows.bytes() + slab.bytes());
        let slabs: usize = self.slabs.iter().map(Slab::bytes).chain(strongest).sum();
        self.rows.bytes() + self.corners.bytes() + slabs
    }

    /// Returns the rows that are likely to dominate the most, if the index is large enough to keep
    /// them.
    pub fn strongest(&self) -> Option<&Keys> {
        self.strongest.as_ref().map(|(rows, _)| rows)
    }

    /// Returns whether the bitmaps prune well, judged by searching a sample of their own rows. They
    /// do not where many rows are equal, or so alike that their codes are equal.
    pub fn tell_rows_apart(&self) -> bool {
        let verdicts = self.beat(self.rows.sample(PROBE_ROWS), Relation::Dominates);
        verdicts.misses <= MOST_MISSES * verdicts.is_beaten.len()
    }

    /// Finds for each of `points` whether some row stands in `relation` to it.
    pub fn beat(&self, points: Keys, relation: Relation) -> Verdicts {
        BitmapSearch::new(points, self, relation).run(self)
    }
}

/// Returns a number for each row that falls as the share of the space that the row dominates grows.
fn weaknesses(codes: &Codes, axes: &[Axis]) -> Vec<u32> {
    let mut all = Vec::with_capacity(codes.strips() * CODE_LANES);
    vectorized!(_ => for strip in 0..codes.strips() {
        let mut shares = [1f32; CODE_LANES];
        for (lanes, axis) in codes.strip(strip).iter().zip(axes) {
            let per_cell = 0.99 / axis.len() as f32;
            for (share, &code) in shares.iter_mut().zip(&lanes.0) {
                *share = (*share * (1.0 - f32::from(code) * per_cell)).max(1e-30);
            }
        }
        // Positive floats are ordered as their bits are, so the complement reverses the order.
        all.extend(shares.map(|share| !share.to_bits()));
    });
    all.truncate(codes.len());
    all
}
