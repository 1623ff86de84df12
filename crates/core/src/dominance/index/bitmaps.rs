//! The index for many criteria, where a tree would prune little.
//!
//! The rows are arranged so that each [`Slab`] of 512 rows is a compact box. Many points are
//! searched together and go from slab to slab, so that each slab is loaded once. At a slab, a point
//! passes three tests, each dearer and more exact than the one before:
//!
//! ```text
//! test         on      asks                                             one step handles
//! 1. corner    codes   Is the point nowhere better than the corner?     32 points
//! 2. bitmaps   codes   Which rows of the slab may cover the point?      512 rows
//! 3. compare   keys    Does a row in the tiles of those rows beat it?   16 rows
//! ```
//!
//! For example, a slab of the rows (1,9), (2,8), (4,5) and (6,3) has the best corner (1,3). The
//! point (7,2) stops at the first test. The point (2,4) passes it, but no row is left in its
//! bitmaps. The point (4,6) reaches the third test, where (4,5) beats it, and it visits no further
//! slab.
//!
//! The invariant is that the tests on codes never rule out a row that covers the point. Only the
//! test on keys declares a point beaten, so the answer is exact.

use super::codes::Codes;
use super::slab::{SLAB_ROWS, Slab};
use crate::dominance::kernels::{Bits, CODE_LANES, Kernel, LANES, Relation, vectorized};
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
const SLAB_TILES: usize = SLAB_ROWS / LANES;

/// A set of rows, divided into slabs.
pub(crate) struct Bitmaps {
    /// The keys of all rows. Slab `i` describes the 512 rows from `i * SLAB_ROWS` on.
    pub rows: Keys,
    /// For each column, the axis that turns its keys into codes.
    axes: Vec<Axis>,
    slabs: Vec<Slab>,
    /// The best corner of each slab, as one row of codes.
    corners: Codes,
    /// A copy of the rows that are likely to dominate the most, with their slab. Every point visits
    /// this slab first.
    strongest: Option<(Keys, Slab)>,
}

/// The result of a search, with an entry for each point.
pub(crate) struct Verdicts {
    /// Whether some row beats the point.
    pub is_beaten: Vec<bool>,
    /// Whether some row equals the point. It is valid only for a point that is not beaten.
    pub is_tied: Vec<bool>,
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
        let mut search = BitmapSearch::new(self.rows.sample(PROBE_ROWS), self, Relation::Dominates);
        search.run(self);
        search.misses <= MOST_MISSES * search.is_beaten.len()
    }

    /// Finds for each of `points` whether some row stands in `relation` to it.
    pub fn beat(&self, points: Keys, relation: Relation) -> Verdicts {
        let mut search = BitmapSearch::new(points, self, relation);
        search.run(self);
        Verdicts {
            is_beaten: search.is_beaten,
            is_tied: search.is_tied,
        }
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

/// The state of one search of many points.
///
/// A *member* is a point that still takes part. Members are numbered by their place in `members`,
/// and are renumbered when the beaten ones are dropped.
struct BitmapSearch {
    /// The keys of all points.
    keys: Keys,
    relation: Relation,
    /// The codes of all points, row after row.
    points: Vec<i16>,
    is_beaten: Vec<bool>,
    is_tied: Vec<bool>,
    /// The point behind each member.
    members: Vec<u32>,
    /// The codes of the members, in strips for the corner test.
    codes: Codes,
    /// For each strip of `codes`, a bit for each member that is not beaten yet.
    alive: Vec<u32>,
    alive_count: usize,
    /// Scratch space for the members that have passed a test at the current slab.
    visitors: Vec<u32>,
    /// Scratch space for the keys of one point.
    point: Vec<i64>,
    /// The number of tiles that were compared with a point and did not beat it.
    misses: usize,
}

impl BitmapSearch {
    fn new(keys: Keys, bitmaps: &Bitmaps, relation: Relation) -> Self {
        let codes = Codes::of(&keys, &bitmaps.axes);
        Self {
            relation,
            points: codes.points(),
            is_beaten: vec![false; keys.len()],
            is_tied: vec![false; keys.len()],
            members: keys.all_rows(),
            alive: (0..codes.strips()).map(|b| codes.occupied(b)).collect(),
            alive_count: keys.len(),
            visitors: vec![0; keys.len() + 2 * CODE_LANES],
            point: vec![0; keys.width()],
            misses: 0,
            codes,
            keys,
        }
    }

    /// Visits the slabs until every point is beaten or no slab is left.
    fn run(&mut self, bitmaps: &Bitmaps) {
        // A slab can beat a point only if its best corner is no worse than the worst corner of all
        // points.
        let worst = self.codes.corner(i16::max);
        vectorized!(kernel => {
            if let Some((rows, slab)) = &bitmaps.strongest {
                self.visit(kernel, slab, rows, 0);
            }
            for strip in 0..bitmaps.corners.strips() {
                let mut slabs = bitmaps.corners.at_most(kernel, strip, &worst);
                while slabs != 0 && self.alive_count > 0 {
                    let slab = strip * CODE_LANES + slabs.trailing_zeros() as usize;
                    slabs &= slabs - 1;
                    if self.alive_count < self.members.len() / 2 {
                        self.drop_beaten();
                    }
                    self.visit(kernel, &bitmaps.slabs[slab], &bitmaps.rows, slab * SLAB_TILES);
                }
            }
        });
    }

    /// Removes the beaten points from the members, so that the corner test has fewer strips to
    /// read.
    fn drop_beaten(&mut self) {
        self.members
            .retain(|&point| !self.is_beaten[point as usize]);
        let width = self.keys.width();
        self.codes = Codes::zeroed(self.members.len(), width);
        for (member, &point) in self.members.iter().enumerate() {
            (self.codes).set_row(member, &self.points[point as usize * width..][..width]);
        }
        let strips = 0..self.codes.strips();
        self.alive = strips.map(|strip| self.codes.occupied(strip)).collect();
    }

    /// Applies the three tests at one slab, whose keys start at `first_tile` of `rows`.
    ///
    /// Each test is a pass of its own that lists its survivors for the next, so that the first two
    /// need no branch on their results.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, slab: &Slab, rows: &Keys, first_tile: usize) {
        // Test 1 lists the members that are nowhere better than the slab's corner.
        let mut behind = 0;
        for (strip, &alive) in self.alive.iter().enumerate() {
            let members = alive & self.codes.at_least(kernel, strip, &slab.corner);
            let first = (strip * CODE_LANES) as u32;
            kernel.list(members, first, &mut self.visitors[behind..]);
            behind += members.count_ones() as usize;
        }

        if behind > CODE_LANES {
            slab.prefetch(kernel);
        }

        let width = self.keys.width();
        let (points, members, visitors) =
            (&self.points[..], &self.members[..], &mut self.visitors[..]);
        // A closure must not call the kernel, since it may be compiled without vector instructions.
        let codes = |member: u32| &points[members[member as usize] as usize * width..][..width];
        // Test 2 keeps the members for which the bitmaps leave at least one row.
        let mut near = 0;
        for nth in 0..behind {
            let member = visitors[nth];
            visitors[near] = member;
            near += usize::from(!kernel.is_empty(&slab.near(kernel, codes(member))));
        }

        // Test 3 compares keys, in the tiles that hold such a row.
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
