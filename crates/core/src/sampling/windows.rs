//! Chooses which rows of a table are offered to `PICK` as witnesses.
//!
//! Single random rows would each cost a page to read. So the rows are cut into equal *strata*, and
//! each stratum gives one *window* of neighbouring rows from a random place in it. A window costs
//! about one page, and the strata spread the windows over the whole table.
//!
//! # Example
//!
//! To get 20 of 60 rows from 4 strata, each stratum of 15 rows gives a window of 5. Here the random
//! starts are 3, 21, 32 and 57:
//!
//! ```text
//! row       0              15             30             45             60
//! strata    |--------------|--------------|--------------|--------------|
//! windows   ...#####.............#####......#####........##..........###
//!              3..8              21..26     32..37       45..47      57..60
//! ```
//!
//! The last window passes the end of its stratum, and wraps around to the stratum's start.
//!
//! # Invariant
//!
//! Every row of a stratum has the same chance of being in the window, here 5/15, and the strata
//! differ by at most one row. Without the wrapping, rows near the edges of a stratum would be
//! chosen less often. The windows never depend on the criteria's statistics or on the answer.

use std::ops::Range;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::Rng;

/// About the fewest rows in a stratum of exhaustive windows that a deadline may cut short.
const EXHAUSTIVE_STRATUM: u64 = 4096;

/// One random choice of windows, with one window in each stratum.
pub(super) struct Windows {
    /// The windows, sorted by position. A window that wraps around or crosses the end of a segment
    /// is stored as several entries.
    pub all: Vec<Window>,
    /// The number of strata.
    pub strata: usize,
    /// Whether the windows are *exhaustive*, which means that they hold every row.
    pub is_exhaustive: bool,
}

/// A stratum's window, or a part of that window that is contiguous and lies in one segment.
#[derive(Clone)]
pub(super) struct Window {
    pub segment: usize,
    /// The positions of the rows, which are counted through all segments.
    pub positions: Range<u64>,
    pub stratum: usize,
    /// The place of the window's stratum in a random order of all strata. The strata before any
    /// turn are a fair sample, so reading in this order may stop early.
    pub turn: usize,
}

impl Windows {
    /// Draws windows with about `rows` rows in all from `segments`, which are given as pairs of an
    /// index and a range of positions.
    ///
    /// If `rows` is half of the segments' rows or more, the windows are exhaustive. They are then a
    /// single stratum unless it `is_timed`. A deadline may then cut it short, and the part that was
    /// read must be a fair sample too.
    pub fn new(
        segments: &[(usize, Range<u64>)],
        strata: usize,
        rows: u64,
        is_timed: bool,
        rng: &mut Rng,
    ) -> Self {
        let total: u64 = segments.iter().map(|(_, own)| own.end - own.start).sum();
        let is_exhaustive = rows >= total / 2;
        let strata = match (is_exhaustive, is_timed) {
            (false, _) => strata,
            (true, false) => 1,
            (true, true) => strata.min(1 + (total / EXHAUSTIVE_STRATUM) as usize),
        };
        let mut turns: Vec<usize> = (0..strata).collect();
        turns.shuffle(rng);

        // Strata are laid over the given segments as if those were adjacent. `before` counts the
        // rows of the given segments before the current one, and converts back to positions.
        let (mut all, mut segments, mut before) = (Vec::new(), segments.iter().peekable(), 0);
        let edge = |stratum: usize| (u128::from(total) * stratum as u128 / strata as u128) as u64;
        for (stratum, turn) in turns.into_iter().enumerate() {
            let (start, end) = (edge(stratum), edge(stratum + 1));
            let (first, len) = match is_exhaustive || start == end {
                true => (start, end - start),
                false => (rng.random_range(start..end), rows.div_ceil(strata as u64)),
            };
            let past = first + len.min(end - start);
            // The part that wrapped around comes first, to keep `all` sorted. It is usually empty.
            for mut part in [
                start..start + past.saturating_sub(end),
                first..past.min(end),
            ] {
                while !part.is_empty()
                    && let Some((segment, own)) = segments.peek()
                {
                    let after = before + own.end - own.start;
                    if part.start >= after {
                        before = after;
                        segments.next();
                        continue;
                    }
                    let (stop, shift) = (part.end.min(after), own.start - before);
                    all.push(Window {
                        segment: *segment,
                        positions: part.start + shift..stop + shift,
                        stratum,
                        turn,
                    });
                    part.start = stop;
                }
            }
        }
        Self {
            all,
            strata,
            is_exhaustive,
        }
    }

    /// Returns the windows that have a row in the range `positions`.
    pub fn touching(&self, positions: Range<u64>) -> &[Window] {
        let first = (self.all).partition_point(|w| w.positions.end <= positions.start);
        let rest = &self.all[first..];
        &rest[..rest.partition_point(|w| w.positions.start < positions.end)]
    }
}

#[test]
fn every_row_is_in_a_window_equally_often() {
    use rand::SeedableRng;

    let segments = [(0, 0..7), (2, 20..21), (3, 21..73)];
    let mut times = [0; 73];
    for seed in 0..3000 {
        let windows = Windows::new(&segments, 4, 20, false, &mut Rng::seed_from_u64(seed));
        let rows: Vec<u64> = (windows.all.iter().flat_map(|w| w.positions.clone())).collect();
        assert!(rows.len() == 20 && rows.is_sorted_by(|a, b| a < b));
        rows.iter().for_each(|&row| times[row as usize] += 1);
    }
    for (row, count) in times.iter().enumerate() {
        let expected = if (7..20).contains(&row) {
            0..1
        } else {
            900..1100
        };
        assert!(expected.contains(count), "row {row}: {count}");
    }
}

#[test]
fn the_first_turns_of_timed_exhaustive_windows_lie_all_over_the_table() {
    use rand::SeedableRng;

    let (rows, rng) = (300_000, &mut Rng::seed_from_u64(1));
    let windows = Windows::new(&[(0, 0..rows)], 128, rows, true, rng);
    let all = windows.all.iter().flat_map(|w| w.positions.clone());
    assert!(windows.is_exhaustive && all.eq(0..rows));
    let first = windows.all.iter().filter(|window| window.turn < 16);
    let mut thirds: Vec<_> = first.map(|w| 3 * w.positions.start / rows).collect();
    thirds.dedup();
    assert_eq!(thirds, [0, 1, 2]);
}
