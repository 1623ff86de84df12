//! Gathers what the cells of a column show about its type, in constant memory.
//!
//! There are five *ways* to read a cell, each a bit of a `u8`. A column starts with all of them,
//! and each cell rules out the ways in which it cannot be read. A way never comes back, so every
//! way that remains fits all cells so far. For example:
//!
//! ```text
//! cell     ways that remain
//! 12       POINT, COMMA
//! 1.234    POINT, COMMA       ambiguous: 1.234 or 1234
//! NA       POINT, COMMA       a missing value rules out nothing
//! 2,5      COMMA              so the second cell is 1234
//! ```
//!
//! If no way remains, the column is text.

use super::date::{self, DateOrder, ParsedTime};
use super::missing::NullWords;
use super::number::{self, DecimalMark};
use super::wrapped::unwrapped;
use crate::guesses::quoted;

/// The way that reads a cell as a number with a decimal point.
pub(super) const POINT: u8 = 1;
/// The way that reads a cell as a number with a decimal comma.
pub(super) const COMMA: u8 = 1 << 1;
/// The way that reads a cell as `true` or `false`.
pub(super) const BOOLEAN: u8 = 1 << 2;
/// The way that reads a cell as a date or timestamp, with the day before the month.
pub(super) const DAY_FIRST: u8 = 1 << 3;
/// The way that reads a cell as a date or timestamp, with the month before the day.
pub(super) const MONTH_FIRST: u8 = 1 << 4;
pub(super) const NUMBER: u8 = POINT | COMMA;
pub(super) const DATE: u8 = DAY_FIRST | MONTH_FIRST;

/// Once a column has this many words, and more words than typed cells, its cells are no longer
/// parsed. The column is text, and no later cell can change that.
const ENOUGH_WORDS: u64 = 64;

/// A cell that was kept for a message, if there was one: its quoted text and its line.
pub(crate) type Example = Option<(String, u64)>;

/// What the cells of one column have shown so far. Each `Example` is the first cell of its sort.
#[derive(Clone, Debug, Default)]
pub(crate) struct TypeEvidence {
    /// The ways in which some cell cannot be read.
    pub(super) ruled_out: u8,
    /// The ways, of `POINT` and `COMMA`, under which some number is not an integer.
    pub(super) fractions: u8,
    /// The number of cells that can be read in some way.
    pub(super) typed: u64,
    /// The number of cells that can be read in no way, and are not missing values.
    pub(super) words: u64,
    /// The most digits after the seconds of any timestamp. It is `None` if no cell has a time.
    pub(super) precision: Option<usize>,
    /// The first currency or percent sign among the numbers.
    pub(super) unit: Option<char>,
    /// The number of cells that have a currency or percent sign.
    pub(super) with_unit: u64,
    /// Whether some integer does not fit in 64 bits, and so would lose digits as a float.
    pub(super) has_huge: bool,
    /// Whether some cell is empty, or is a word that the setting `nulls` declares.
    pub(super) has_empty: bool,
    /// Whether some time is outside the years that a timestamp in nanoseconds spans.
    pub(super) has_far_time: bool,
    /// The sum of the numbers under each `DecimalMark`, by which a row of totals is recognized.
    sums: [f64; 2],

    /// The first cell that can be read in no way.
    pub(super) word: Example,
    /// The first usual word for a missing value, such as `NA`.
    pub(super) null: Example,
    /// The first doubtful word for a missing value, such as `-`.
    pub(super) doubtful_null: Example,
    /// The first integer with a leading zero, such as `007`.
    pub(super) leading_zero: Example,
    /// The first integer that would lose digits as a float.
    pub rounded: Example,
    /// The first number or date that is not written as programs write it.
    pub(super) ornate: Example,
    /// The first value that has its Python type around it, such as `np.float32(9.5)`.
    pub(super) wrapped: Example,
    /// The first number that is negative by brackets or by a minus at its end.
    pub(super) oddly_negative: Example,
    /// The first cell whose value depends on the way it is read in, such as `1,234` or
    /// `01/02/2024`.
    pub(super) ambiguous: Example,
}

/// Stores a cell in `example`, unless that holds an earlier one.
fn keep(example: &mut Example, text: &str, line: u64) {
    if example.is_none() {
        *example = Some((quoted(text), line));
    }
}

impl TypeEvidence {
    /// Adds the cell `text`, which is in `line`.
    #[inline]
    pub fn add(&mut self, text: &str, line: u64, nulls: &NullWords) {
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

    /// Adds a cell that is not a `SimpleNumber`, on the slow path.
    fn add_other(&mut self, text: &str, line: u64, nulls: &NullWords) {
        let trimmed = text.trim();
        if trimmed.len() < text.len() {
            return self.add(trimmed, line, nulls);
        }
        if let Some(value) = unwrapped(text) {
            keep(&mut self.wrapped, text, line);
            // Python's point is a decimal mark, also in `1.234`.
            self.ruled_out |= if value.contains('.') { COMMA } else { 0 };
            return self.add(value, line, nulls);
        }
        let ways = if let Some(parsed_time) = date::iso(text) {
            self.add_time(parsed_time);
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

    /// Adds `text` if it is a number under either decimal mark, and returns the ways that read it.
    fn add_number(&mut self, text: &str, line: u64) -> Option<u8> {
        let (mut ways, mut unit) = (0, None);
        for (mark, way) in [(DecimalMark::Point, POINT), (DecimalMark::Comma, COMMA)] {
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

    /// Adds `count` cells that have `unit`. Two different units make the column text, since dollars
    /// and euros do not compare.
    fn add_unit(&mut self, unit: Option<char>, count: u64) {
        if self.unit.zip(unit).is_some_and(|(a, b)| a != b) {
            self.ruled_out |= NUMBER;
        }
        self.unit = self.unit.or(unit);
        self.with_unit += count;
    }

    fn add_time(&mut self, parsed_time: ParsedTime) {
        self.precision = self.precision.max(parsed_time.precision);
        self.has_far_time |= parsed_time.seconds.abs() >= i64::MAX / 1_000_000_000;
    }

    /// Adds `text` if it is a date in another form than ISO 8601, and returns the ways that read
    /// it.
    fn add_date(&mut self, text: &str, line: u64) -> Option<u8> {
        let day_first = date::local(text, DateOrder::DayFirst);
        // No country writes the month first with points.
        let has_points = text
            .trim_start_matches(|c: char| c.is_ascii_digit())
            .starts_with('.');
        let is_year_first = text.bytes().take(4).all(|byte| byte.is_ascii_digit());
        let month_first =
            date::local(text, DateOrder::MonthFirst).filter(|_| !has_points || is_year_first);
        self.add_time(day_first.or(month_first)?);
        keep(&mut self.ornate, text, line);
        if day_first.zip(month_first).is_some_and(|(a, b)| a != b) {
            keep(&mut self.ambiguous, text, line);
        }
        Some(day_first.map_or(0, |_| DAY_FIRST) | month_first.map_or(0, |_| MONTH_FIRST))
    }

    /// Adds the evidence of the same column in another file. The sums are not merged, as totals are
    /// sought within one file.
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
            (&mut self.wrapped, other.wrapped),
            (&mut self.oddly_negative, other.oddly_negative),
            (&mut self.ambiguous, other.ambiguous),
        ] {
            *mine = mine.take().or(theirs);
        }
    }

    /// Returns whether every cell was empty.
    pub fn is_blank(&self) -> bool {
        self.typed + self.words == 0 && self.null.is_none() && self.doubtful_null.is_none()
    }

    pub fn has_percentages(&self) -> bool {
        self.unit == Some('%')
    }

    /// Returns whether the column has values, and none of them is a word.
    pub fn is_typed(&self) -> bool {
        self.typed > 0 && self.words == 0
    }

    /// Returns whether the cell `text` is unlike all cells so far: it is empty where none was, or a
    /// word among typed values.
    pub fn is_broken_by(&self, text: &str) -> bool {
        match CellClass::of(text) {
            CellClass::Empty => !self.has_empty,
            CellClass::Word => self.is_typed(),
            CellClass::Missing | CellClass::Typed => false,
        }
    }

    /// Returns whether the cell `text` is the sum of the cells so far. Returns `None` unless the
    /// column and the cell are numbers under one decimal mark, and the cell is not zero.
    pub fn adds_up_to(&self, text: &str) -> Option<bool> {
        let agrees = |(mark, way): (DecimalMark, u8)| {
            let plain = number::respell(text, mark)
                .filter(|_| self.typed > 0 && self.ruled_out & way == 0)?
                .plain;
            let (total, sum) = (plain.parse::<f64>().ok()?, self.sums[mark as usize]);
            // The total may be rounded, so it may be off by half a unit of its last decimal.
            let decimals = plain
                .split_once('.')
                .map(|(_, fraction)| fraction.len() as i32);
            let slack =
                decimals.map_or(0.0, |decimals| 0.1_f64.powi(decimals) / 2.0) + 1e-9 * sum.abs();
            (total != 0.0).then_some((total - sum).abs() <= slack)
        };
        [(DecimalMark::Point, POINT), (DecimalMark::Comma, COMMA)]
            .into_iter()
            .filter_map(agrees)
            .max()
    }
}

/// What a single cell is, without regard to its column or to the settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CellClass {
    Empty,
    /// The cell is a word for a missing value, such as `NA` or `-`.
    Missing,
    /// The cell is a number, a date or a boolean.
    Typed,
    /// The cell is any other text.
    Word,
}

impl CellClass {
    /// Classifies `text` by the evidence of a column that has only this cell.
    pub fn of(text: &str) -> Self {
        let mut evidence = TypeEvidence::default();
        evidence.add(text, 0, &NullWords::default());
        match (evidence.has_empty, evidence.typed, evidence.words) {
            (true, ..) => Self::Empty,
            (_, 1, _) => Self::Typed,
            (_, _, 1) => Self::Word,
            _ => Self::Missing,
        }
    }
}
