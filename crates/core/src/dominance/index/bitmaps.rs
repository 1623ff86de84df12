//! Answers "does any row beat this point?" where a tree would prune little: with many criteria.
//!
//! The rows lie in [`Slab`]s. A crowd of points goes from slab to slab, so that each is loaded once.
//! Only points behind a slab's best corner look into it, and only what its bitmaps let through is
//! compared by its keys.

use super::codes::Codes;
use super::slab::{SLAB_ROWS, Slab};
use crate::dominance::kernels::{Bits, CODE_LANES, Kernel, LANES, Relation, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::Axis;
use crate::dominance::threads;

/// With fewer slabs, one more for the strongest rows costs more than it saves.
const LEAST_SLABS_FOR_ELITE: usize = 8;
/// Rows that are searched to see whether codes tell the rows apart.
const PROBE_ROWS: usize = 64;
/// A row may be near rows of this many tiles, on average, that do not dominate it.
const MOST_MISSES: usize = 24;
const SLAB_TILES: usize = SLAB_ROWS / LANES;

pub(crate) struct Bitmaps {
    pub rows: Keys,
    axes: Vec<Axis>,
    slabs: Vec<Slab>,
    corners: Codes,
    /// A copy of the rows that are likely to dominate most. Every point meets them first.
    elite: Option<(Keys, Slab)>,
}

pub(crate) struct Verdicts {
    pub is_beaten: Vec<bool>,
    /// For a point that is not beaten, whether a row equals it.
    pub is_tied: Vec<bool>,
}

impl Bitmaps {
    /// Of rows whose neighbours are already close to them.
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
        let elite = (count >= LEAST_SLABS_FOR_ELITE).then(|| {
            let mut ranked: Vec<_> = weaknesses.into_iter().flatten().zip(0u32..).collect();
            ranked.select_nth_unstable(SLAB_ROWS);
            ranked.truncate(SLAB_ROWS);
            ranked.sort_unstable();
            let elite = rows.take(&ranked.iter().map(|entry| entry.1).collect::<Vec<_>>());
            let slab = Slab::new(&Codes::of(&elite, &axes));
            (elite, slab)
        });
        Self {
            rows,
            axes,
            slabs,
            corners,
            elite,
        }
    }

    pub fn bytes(&self) -> usize {
        let elite = (self.elite.iter()).map(|(rows, slab)| rows.bytes() + slab.bytes());
        let slabs: usize = self.slabs.iter().map(Slab::bytes).chain(elite).sum();
        self.rows.bytes() + self.corners.bytes() + slabs
    }

    pub fn elite(&self) -> Option<&Keys> {
        self.elite.as_ref().map(|(rows, _)| rows)
    }

    /// False where many rows are equal, or so alike that their codes are.
    pub fn tell_rows_apart(&self) -> bool {
        let mut crowd = Crowd::new(self.rows.spread(PROBE_ROWS), self, Relation::Dominates);
        crowd.search(self);
        crowd.misses <= MOST_MISSES * crowd.is_beaten.len()
    }

    /// Whether some row stands in `relation` to each of the points.
    pub fn beat(&self, points: Keys, relation: Relation) -> Verdicts {
        let mut crowd = Crowd::new(points, self, relation);
        crowd.search(self);
        Verdicts {
            is_beaten: crowd.is_beaten,
            is_tied: crowd.is_tied,
        }
    }
}

/// For each row, a number that falls as the share of the space that it dominates grows.
fn weaknesses(codes: &Codes, axes: &[Axis]) -> Vec<u32> {
    let mut all = Vec::with_capacity(codes.blocks() * CODE_LANES);
    vectorized!(_ => for block in 0..codes.blocks() {
        let mut shares = [1f32; CODE_LANES];
        for (lanes, axis) in codes.block(block).iter().zip(axes) {
            let per_cell = 0.99 / axis.len() as f32;
            for (share, &code) in shares.iter_mut().zip(&lanes.0) {
                *share = (*share * (1.0 - f32::from(code) * per_cell)).max(1e-30);
            }
        }
        all.extend(shares.map(|share| !share.to_bits()));
    });
    all.truncate(codes.len());
    all
}

/// Points that are searched together.
struct Crowd {
    keys: Keys,
    relation: Relation,
    /// Row after row.
    points: Vec<i16>,
    is_beaten: Vec<bool>,
    is_tied: Vec<bool>,
    /// The points that were not beaten when they were last counted, and their codes.
    members: Vec<u32>,
    codes: Codes,
    /// A bit for each member that is still not beaten.
    alive: Vec<u32>,
    alive_count: usize,
    /// The members that look into the current slab.
    visitors: Vec<u32>,
    point: Vec<i64>,
    misses: usize,
}

impl Crowd {
    fn new(keys: Keys, bitmaps: &Bitmaps, relation: Relation) -> Self {
        let codes = Codes::of(&keys, &bitmaps.axes);
        Self {
            relation,
            points: codes.points(),
            is_beaten: vec![false; keys.len()],
            is_tied: vec![false; keys.len()],
            members: keys.all_rows(),
            alive: (0..codes.blocks()).map(|b| codes.occupied(b)).collect(),
            alive_count: keys.len(),
            visitors: vec![0; keys.len() + 2 * CODE_LANES],
            point: vec![0; keys.width()],
            misses: 0,
            codes,
            keys,
        }
    }

    fn search(&mut self, bitmaps: &Bitmaps) {
        let worst = self.codes.corner(i16::max);
        vectorized!(kernel => {
            if let Some((rows, slab)) = &bitmaps.elite {
                self.visit(kernel, slab, rows, 0);
            }
            for block in 0..bitmaps.corners.blocks() {
                let mut slabs = bitmaps.corners.at_most(kernel, block, &worst);
                while slabs != 0 && self.alive_count > 0 {
                    let slab = block * CODE_LANES + slabs.trailing_zeros() as usize;
                    slabs &= slabs - 1;
                    if self.alive_count < self.members.len() / 2 {
                        self.close_ranks();
                    }
                    self.visit(kernel, &bitmaps.slabs[slab], &bitmaps.rows, slab * SLAB_TILES);
                }
            }
        });
    }

    fn close_ranks(&mut self) {
        self.members
            .retain(|&point| !self.is_beaten[point as usize]);
        let width = self.keys.width();
        self.codes = Codes::zeroed(self.members.len(), width);
        for (member, &point) in self.members.iter().enumerate() {
            (self.codes).set_row(member, &self.points[point as usize * width..][..width]);
        }
        let blocks = 0..self.codes.blocks();
        self.alive = blocks.map(|block| self.codes.occupied(block)).collect();
    }

    /// Three passes, each without a branch on what the one before it found.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, slab: &Slab, rows: &Keys, first_tile: usize) {
        let mut behind = 0;
        for (block, &alive) in self.alive.iter().enumerate() {
            let members = alive & self.codes.at_least(kernel, block, &slab.corner);
            let first = (block * CODE_LANES) as u32;
            kernel.list(members, first, &mut self.visitors[behind..]);
            behind += members.count_ones() as usize;
        }

        if behind > CODE_LANES {
            slab.prefetch(kernel);
        }

        let width = self.keys.width();
        let (points, members, visitors) =
            (&self.points[..], &self.members[..], &mut self.visitors[..]);
        // No kernel is called in a closure, which might be compiled without its instructions.
        let codes = |member: u32| &points[members[member as usize] as usize * width..][..width];
        let mut near = 0;
        for nth in 0..behind {
            let member = visitors[nth];
            visitors[near] = member;
            near += usize::from(!kernel.is_empty(&slab.near(kernel, codes(member))));
        }

        for &member in &visitors[..near] {
            let point = members[member as usize] as usize;
            self.keys.copy_row(point, &mut self.point);
            let candidates: Bits = slab.near(kernel, codes(member));
            let mut tiles = kernel.tiles(&candidates);
            while tiles != 0 {
                let tile = first_tile + tiles.trailing_zeros() as usize;
                let comparison = kernel.compare(rows.tile(tile), &self.point);
                if comparison.winners(self.relation) & rows.occupied(tile) != 0 {
                    self.is_beaten[point] = true;
                    self.alive[member as usize / CODE_LANES] ^= 1 << (member as usize % CODE_LANES);
                    self.alive_count -= 1;
                    break;
                }
                self.is_tied[point] |=
                    comparison.winners(Relation::Covers) & rows.occupied(tile) != 0;
                self.misses += 1;
                tiles &= tiles - 1;
            }
        }
    }
}
