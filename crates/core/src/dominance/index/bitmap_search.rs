//! Searches [`Bitmaps`] for many points together, so that each slab is loaded once.
//!
//! At a slab, a point passes three tests, each dearer and more exact than the one before:
//!
//! ```text
//! test         asks                                             one step handles
//! 1. corner    Is the point nowhere better than the corner?     32 points
//! 2. bitmaps   Which rows of the slab may cover the point?      512 rows
//! 3. compare   Does one of those rows beat it?                  1 row, or 16 if it takes keys
//! ```
//!
//! For example, a slab of the rows (1,9), (2,8), (4,5) and (6,3) has the best corner (1,3). The
//! point (7,2) stops at the first test. The point (2,4) passes it, but no row is left in its
//! bitmaps. The point (4,6) reaches the third test, where (4,5) beats it, and it visits no further
//! slab.
//!
//! A row that covers a point also covers the worst corner of the point's strip of 32. So the first
//! two tests are tried on that corner first, and so are the corners of the slab's tiles. Where
//! neighbouring points are alike, most slabs are thus ruled out for a whole strip at once.
//!
//! The invariant is that the tests on codes never rule out a row that covers the point. They declare
//! a point beaten only by a row with a smaller code in every column, and keys decide all other
//! cases, so the answer is exact.

use super::bitmaps::{Bitmaps, SLAB_TILES};
use super::codes::{CodeRows, Codes, dominates};
use super::slab::Slab;
use crate::dominance::kernels::{CODE_LANES, Kernel, LANES, Relation, vectorized};
use crate::dominance::keys::{Keys, set_bits};

/// The fewest points of a strip that must pass the first test for the strip's corner to be tried in
/// the bitmaps before them.
const LEAST_FOR_STRIP_CORNER: u32 = 12;
/// The number of points that take the second test together.
const TOGETHER: usize = 4;

/// The result of a search, with an entry for each point.
pub(crate) struct Verdicts {
    /// Whether some row beats the point.
    pub is_beaten: Vec<bool>,
    /// Whether some row equals the point. It is valid only for a point that is not beaten.
    pub is_tied: Vec<bool>,
    /// The number of times that a point took the third test in a tile, and was not beaten there.
    pub misses: usize,
}

/// The state of one search of many points.
pub(super) struct BitmapSearch {
    /// The keys of all points.
    keys: Keys,
    relation: Relation,
    verdicts: Verdicts,
    members: Members,
    /// Scratch space for the members that have passed a test at the current slab.
    visitors: Vec<u32>,
    /// Scratch space for the keys of one point.
    point: Vec<i64>,
}

/// The points that still take part in a search. They are numbered by their place here, and are
/// renumbered when the beaten ones are dropped.
struct Members {
    /// The point behind each member.
    points: Vec<u32>,
    /// The codes of the members in strips, for the first test.
    strips: Codes,
    /// The same codes row after row, padded with 1, for the other tests.
    rows: CodeRows,
    /// The worst corner of each strip, in the same two forms.
    corners: (Codes, CodeRows),
    /// For each strip, a bit for each member that is not beaten yet.
    alive: Vec<u32>,
    alive_count: usize,
}

impl Members {
    fn new(points: Vec<u32>, strips: Codes) -> Self {
        let corners = strips.worst_corners();
        let corner_rows = corners.by_row(1);
        Self {
            rows: strips.by_row(1),
            corners: (corners, corner_rows),
            alive: (0..strips.strips()).map(|s| strips.occupied(s)).collect(),
            alive_count: points.len(),
            points,
            strips,
        }
    }

    /// Returns the members that are not beaten, so that the first test has fewer strips to read.
    fn without_beaten(&self) -> Self {
        let mut strips = Codes::zeroed(self.alive_count, self.strips.width());
        let mut points = Vec::with_capacity(self.alive_count);
        for (strip, mut alive) in self.alive.iter().copied().enumerate() {
            while alive != 0 {
                let member = strip * CODE_LANES + alive.trailing_zeros() as usize;
                alive &= alive - 1;
                strips.set_row(points.len(), self.rows.row(member).as_flattened());
                points.push(self.points[member]);
            }
        }
        Self::new(points, strips)
    }
}

impl BitmapSearch {
    pub fn new(keys: Keys, bitmaps: &Bitmaps, relation: Relation) -> Self {
        Self {
            relation,
            verdicts: Verdicts {
                is_beaten: vec![false; keys.len()],
                is_tied: vec![false; keys.len()],
                misses: 0,
            },
            members: Members::new(keys.all_rows(), Codes::of(&keys, &bitmaps.axes)),
            visitors: vec![0; keys.len() + 2 * CODE_LANES],
            point: vec![0; keys.width()],
            keys,
        }
    }

    /// Visits the slabs until every point is beaten or no slab is left.
    pub fn run(mut self, bitmaps: &Bitmaps) -> Verdicts {
        // A slab can beat a point only if its best corner is no worse than the worst corner of all
        // points.
        let worst = self.members.corners.0.corner(i16::max);
        vectorized!(kernel => {
            if let Some((rows, slab)) = &bitmaps.strongest {
                self.visit(kernel, slab, rows, 0);
            }
            for strip in 0..bitmaps.corners.strips() {
                let mut slabs = bitmaps.corners.at_most(kernel, strip, &worst);
                while slabs != 0 && self.members.alive_count > 0 {
                    let slab = strip * CODE_LANES + slabs.trailing_zeros() as usize;
                    slabs &= slabs - 1;
                    if self.members.alive_count < self.members.points.len() / 2 {
                        self.members = self.members.without_beaten();
                    }
                    self.visit(kernel, &bitmaps.slabs[slab], &bitmaps.rows, slab * SLAB_TILES);
                }
            }
        });
        self.verdicts
    }

    /// Applies the three tests at one slab, whose keys start at `first_tile` of `rows`.
    ///
    /// Each test is a pass of its own that lists its survivors for the next, so that the first two
    /// need no branch on a single point.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, slab: &Slab, rows: &Keys, first_tile: usize) {
        let behind = self.list_behind_corner(kernel, slab);
        if behind > CODE_LANES {
            slab.prefetch(kernel);
        }
        for nth in 0..self.keep_near(kernel, slab, behind) {
            let member = self.visitors[nth] as usize;
            if self.is_beaten(kernel, member, slab, (rows, first_tile)) {
                self.verdicts.is_beaten[self.members.points[member] as usize] = true;
                self.members.alive[member / CODE_LANES] ^= 1 << (member % CODE_LANES);
                self.members.alive_count -= 1;
            }
        }
    }

    /// Lists the members that pass the first test as the visitors, and returns their number.
    #[inline(always)]
    fn list_behind_corner(&mut self, kernel: impl Kernel, slab: &Slab) -> usize {
        let (members, (corners, corner_rows)) = (&self.members, &self.members.corners);
        let mut count = 0;
        for part in 0..corners.strips() {
            let mut strips = corners.at_least(kernel, part, &slab.corner) & corners.occupied(part);
            while strips != 0 {
                let strip = part * CODE_LANES + strips.trailing_zeros() as usize;
                strips &= strips - 1;
                let behind = members.strips.at_least(kernel, strip, &slab.corner);
                let behind = behind & members.alive[strip];
                if behind.count_ones() >= LEAST_FOR_STRIP_CORNER
                    && !slab.may_cover(kernel, corner_rows.row(strip))
                {
                    continue;
                }
                let first = (strip * CODE_LANES) as u32;
                kernel.list(behind, first, &mut self.visitors[count..]);
                count += behind.count_ones() as usize;
            }
        }
        count
    }

    /// Keeps those of the first `count` visitors that pass the second test, and returns their number.
    #[inline(always)]
    fn keep_near(&mut self, kernel: impl Kernel, slab: &Slab, count: usize) -> usize {
        let (codes, visitors) = (&self.members.rows, &mut self.visitors[..]);
        // The last step is filled up with member 0, which is not counted.
        visitors[count..][..TOGETHER].fill(0);
        let mut kept = 0;
        for first in (0..count).step_by(TOGETHER) {
            let (mut members, mut points) = ([0; TOGETHER], [&[][..]; TOGETHER]);
            for nth in 0..TOGETHER {
                members[nth] = visitors[first + nth];
                points[nth] = codes.row(members[nth] as usize);
            }
            let near = slab.near(kernel, points);
            for nth in 0..TOGETHER {
                visitors[kept] = members[nth];
                kept += usize::from(!kernel.is_empty(&near[nth]) & (first + nth < count));
            }
        }
        kept
    }

    /// Applies the third test to `member`. The slab's keys start at `first_tile` of `rows`.
    #[inline(always)]
    fn is_beaten(
        &mut self,
        kernel: impl Kernel,
        member: usize,
        slab: &Slab,
        (rows, first_tile): (&Keys, usize),
    ) -> bool {
        let codes = self.members.rows.row(member);
        let [near] = slab.near(kernel, [codes]);
        let mut tiles = kernel.tiles(&near);
        while tiles != 0 {
            let tile = tiles.trailing_zeros() as usize;
            tiles &= tiles - 1;
            for lane in set_bits((near.0[tile / 2] >> (tile % 2 * LANES)) as u16) {
                match dominates(slab.rows.row(tile * LANES + lane), codes) {
                    Some(true) => return true,
                    Some(false) => continue,
                    None => {}
                }
                let (point, tile) = (self.members.points[member] as usize, first_tile + tile);
                self.keys.copy_row(point, &mut self.point);
                let comparison = kernel.compare(rows.tile(tile), &self.point);
                if comparison.winners(self.relation) & rows.occupied(tile) != 0 {
                    return true;
                }
                self.verdicts.is_tied[point] |=
                    comparison.winners(Relation::Covers) & rows.occupied(tile) != 0;
                break;
            }
            self.verdicts.misses += 1;
        }
        false
    }
}
