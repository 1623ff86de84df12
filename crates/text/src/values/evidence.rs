//! What the cells of a column have shown so far.

use super::date::{self, DateOrder, Moment};
use super::missing::Nulls;
use super::number::{self, Mark};
use crate::guesses::quoted;

// The ways to read a cell.
pub(super) const POINT: u8 = 1;
pub(super) const COMMA: u8 = 1 << 1;
pub(super) const BOOLEAN: u8 = 1 << 2;
pub(super) const DAY_FIRST: u8 = 1 << 3;
pub(super) const MONTH_FIRST: u8 = 1 << 4;
pub(super) const NUMBER: u8 = POINT | COMMA;
pub(super) const DATE: u8 = DAY_FIRST | MONTH_FIRST;

/// After this many words, a column in which they are common is text, and is looked at no more.
const ENOUGH_WORDS: u64 = 64;

/// A cell for a message, with its line.
pub(crate) type Example = Option<(String, u64)>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Evidence {
    /// The ways that some cell cannot be read in.
    pub(super) ruled_out: u8,
    /// The marks under which some number has a fraction.
    pub(super) fractions: u8,
    /// Cells that can be read in some way, and the others that are not missing.
    pub(super) typed: u64,
    pub(super) words: u64,
    pub(super) precision: Option<usize>,
    pub(super) unit: Option<char>,
    pub(super) with_unit: u64,
    /// An integer past 64 bits, which as a float would lose digits.
    pub(super) has_huge: bool,
    pub(super) has_empty: bool,
    /// A time that nanoseconds do not reach.
    pub(super) has_far_time: bool,
    /// Under each mark.
    sums: [f64; 2],

    // The first of each.
    pub(super) word: Example,
    pub(super) null: Example,
    pub(super) doubtful_null: Example,
    pub(super) leading_zero: Example,
    /// An integer that would lose digits as a float.
    pub rounded: Example,
    /// A number or date that is not written as programs write them.
    pub(super) ornate: Example,
    pub(super) oddly_negative: Example,
    /// A cell whose value depends on the way it is read in.
    pub(super) ambiguous: Example,
}

fn keep(example: &mut Example, text: &str, line: u64) {
    if example.is_none() {
        *example = Some((quoted(text), line));
    }
}

impl Evidence {
    #[inline]
    pub fn add(&mut self, text: &str, line: u64, nulls: &Nulls) {
        if nulls.is_certain(text) {
            self.has_empty = true;
        } else if self.words >= ENOUGH_WORDS && self.words > self.typed {
            self.words += 1;
        } else if let Some(number) = number::simple(text.as_bytes()) {
            self.typed += 1;
            self.sums[0] += number.value;
            self.sums[1] += if number.may_be_grouped {
                1000.0 * number.value
            } else {
                number.value
            };
            self.ruled_out |= !NUMBER;
            if number.decimals.is_some() {
                self.fractions |= POINT;
                match number.may_be_grouped {
                    true => keep(&mut self.ambiguous, text, line),
                    false => self.ruled_out |= COMMA,
                }
            } else if number.has_leading_zero {
                keep(&mut self.leading_zero, text, line);
            } else if self.rounded.is_none() && number::is_rounded(text) {
                keep(&mut self.rounded, text, line);
            }
        } else {
            self.add_other(text, line, nulls);
        }
    }

    fn add_other(&mut self, text: &str, line: u64, nulls: &Nulls) {
        let trimmed = text.trim();
        if trimmed.len() < text.len() {
            return self.add(trimmed, line, nulls);
        }
        let ways = if let Some(moment) = date::iso(text) {
            self.add_moment(moment);
            DATE
        } else if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            BOOLEAN
        } else if number::is_special(text) {
            self.fractions |= NUMBER;
            NUMBER
        } else if nulls.is_usual(text) {
            return keep(&mut self.null, text, line);
        } else if nulls.is_doubtful(text) {
            return keep(&mut self.doubtful_null, text, line);
        } else if text.chars().any(char::is_numeric) {
            self.add_number(text, line)
                .or_else(|| self.add_date(text, line))
                .unwrap_or(0)
        } else {
            0
        };
        self.ruled_out |= !ways;
        if ways == 0 {
            self.words += 1;
            keep(&mut self.word, text, line);
        } else {
            self.typed += 1;
        }
    }

    fn add_number(&mut self, text: &str, line: u64) -> Option<u8> {
        let (mut ways, mut unit) = (0, None);
        for (mark, way) in [(Mark::Point, POINT), (Mark::Comma, COMMA)] {
            let Some(number) = number::respell(text, mark) else {
                continue;
            };
            ways |= way;
            unit = number.unit;
            self.sums[mark as usize] += number.plain.parse::<f64>().unwrap_or_default();
            self.fractions |= if number.is_whole { 0 } else { way };
            self.has_huge |= number.is_whole && number.plain.parse::<i64>().is_err();
            if self.rounded.is_none() && number::is_rounded(&number.plain) {
                keep(&mut self.rounded, text, line);
            }
            if number.is_oddly_negative {
                keep(&mut self.oddly_negative, text, line);
            }
        }
        if ways == 0 {
            return None;
        }
        if self.ornate.is_none() && text.parse::<f64>().is_err() {
            keep(&mut self.ornate, text, line);
        }
        if ways == NUMBER && text.contains(['.', ',']) {
            keep(&mut self.ambiguous, text, line);
        }
        self.add_unit(unit, u64::from(unit.is_some()));
        Some(ways)
    }

    /// Dollars and euros do not compare.
    fn add_unit(&mut self, unit: Option<char>, count: u64) {
        if self.unit.zip(unit).is_some_and(|(a, b)| a != b) {
            self.ruled_out |= NUMBER;
        }
        self.unit = self.unit.or(unit);
        self.with_unit += count;
    }

    fn add_moment(&mut self, moment: Moment) {
        self.precision = self.precision.max(moment.precision);
        self.has_far_time |= moment.seconds.abs() >= i64::MAX / 1_000_000_000;
    }

    fn add_date(&mut self, text: &str, line: u64) -> Option<u8> {
        let day_first = date::local(text, DateOrder::DayFirst);
        // No country writes the month first with points.
        let has_points = text
            .trim_start_matches(|c: char| c.is_ascii_digit())
            .starts_with('.');
        let is_year_first = text.bytes().take(4).all(|byte| byte.is_ascii_digit());
        let month_first =
            date::local(text, DateOrder::MonthFirst).filter(|_| !has_points || is_year_first);
        self.add_moment(day_first.or(month_first)?);
        keep(&mut self.ornate, text, line);
        if day_first.zip(month_first).is_some_and(|(a, b)| a != b) {
            keep(&mut self.ambiguous, text, line);
        }
        Some(day_first.map_or(0, |_| DAY_FIRST) | month_first.map_or(0, |_| MONTH_FIRST))
    }

    /// Adds the same column of another file.
    pub fn merge(&mut self, other: Self) {
        self.ruled_out |= other.ruled_out;
        self.fractions |= other.fractions;
        self.typed += other.typed;
        self.words += other.words;
        self.precision = self.precision.max(other.precision);
        self.add_unit(other.unit, other.with_unit);
        self.has_huge |= other.has_huge;
        self.has_empty |= other.has_empty;
        self.has_far_time |= other.has_far_time;
        for (mine, theirs) in [
            (&mut self.word, other.word),
            (&mut self.null, other.null),
            (&mut self.doubtful_null, other.doubtful_null),
            (&mut self.leading_zero, other.leading_zero),
            (&mut self.rounded, other.rounded),
            (&mut self.ornate, other.ornate),
            (&mut self.oddly_negative, other.oddly_negative),
            (&mut self.ambiguous, other.ambiguous),
        ] {
            *mine = mine.take().or(theirs);
        }
    }

    /// Whether every cell was empty.
    pub fn is_blank(&self) -> bool {
        self.typed + self.words == 0 && self.null.is_none() && self.doubtful_null.is_none()
    }

    /// Whether it has values, and none is a word.
    pub fn is_typed(&self) -> bool {
        self.typed > 0 && self.words == 0
    }

    /// Whether the cell is unlike all so far: empty where none was, or a word among numbers.
    pub fn is_broken_by(&self, text: &str) -> bool {
        match Look::of(text) {
            Look::Empty => !self.has_empty,
            Look::Word => self.is_typed(),
            Look::Missing | Look::Typed => false,
        }
    }

    /// Whether the cell is the sum of those so far. `None` unless all are numbers.
    pub fn adds_up_to(&self, text: &str) -> Option<bool> {
        let agrees = |(mark, way): (Mark, u8)| {
            let plain = number::respell(text, mark)
                .filter(|_| self.typed > 0 && self.ruled_out & way == 0)?
                .plain;
            let (total, sum) = (plain.parse::<f64>().ok()?, self.sums[mark as usize]);
            // The total may be rounded.
            let decimals = plain
                .split_once('.')
                .map(|(_, fraction)| fraction.len() as i32);
            let slack =
                decimals.map_or(0.0, |decimals| 0.1_f64.powi(decimals) / 2.0) + 1e-9 * sum.abs();
            (total != 0.0).then_some((total - sum).abs() <= slack)
        };
        [(Mark::Point, POINT), (Mark::Comma, COMMA)]
            .into_iter()
            .filter_map(agrees)
            .max()
    }
}

/// What a cell is by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Look {
    Empty,
    Missing,
    /// A number, a date or a boolean.
    Typed,
    Word,
}

impl Look {
    pub fn of(text: &str) -> Self {
        let mut evidence = Evidence::default();
        evidence.add(text, 0, &Nulls::default());
        match (evidence.has_empty, evidence.typed, evidence.words) {
            (true, ..) => Self::Empty,
            (_, 1, _) => Self::Typed,
            (_, _, 1) => Self::Word,
            _ => Self::Missing,
        }
    }
}
