//! Notices criteria that hold numbers or dates as text, which would rank '9' after '10'.
//!
//! The check is a heuristic. It leads to a warning in the report, and never changes an answer.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;

use skyline_core::dominance::{Criterion, Direction, Order};

/// The number of a batch's first rows that are examined.
const ROWS_CHECKED: usize = 256;

/// Returns the index of the first criterion, other than a `DIFF` one, that is text and of whose
/// values at least a fifth look like numbers. NULLs are not counted.
pub(super) fn numbers_as_text(order: &Order, batch: &RecordBatch) -> Option<usize> {
    let is_suspect = |criterion: &Criterion| {
        let column = batch.column(criterion.column);
        let is_text = match column.data_type() {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        };
        if !is_text || criterion.direction == Direction::Diff {
            return false;
        }
        cast(
            &column.slice(0, column.len().min(ROWS_CHECKED)),
            &DataType::Utf8View,
        )
        .is_ok_and(|text| {
            let values: Vec<_> = text.as_string_view().iter().flatten().collect();
            let numbers = values.iter().filter(|value| looks_numeric(value)).count();
            numbers > 0 && 5 * numbers >= values.len()
        })
    };
    order.criteria.iter().position(is_suspect)
}

/// Returns whether a value looks like a number, a date or a duration that sorts badly as text.
///
/// That is true of ` 12`, `1.234,5`, `$9`, `1e-3`, `12 km`, `01/02/2024` and `2 days 01:00:00`. ISO
/// dates sort well as text, and so do ISO times, unless they have an offset or may differ in
/// length.
fn looks_numeric(value: &str) -> bool {
    // Python prints some numbers as calls, such as `np.float32(9.5)` and `Fraction(1, 3)`.
    let call = (value.trim().strip_suffix(')')).and_then(|call| call.split_once('('));
    let call = call.filter(|(name, _)| !name.contains(char::is_whitespace));
    let value = call.map_or(value, |(_, arguments)| arguments).trim();
    let shape = value
        .bytes()
        .map(|byte| if byte.is_ascii_digit() { b'0' } else { byte });
    if shape.take(8).eq(*b"0000-00-") {
        let time = value.get(10..).unwrap_or_default();
        let lacks_seconds = time.ends_with('Z') && time.matches(':').count() == 1;
        return time.contains(':')
            && (lacks_seconds || time.contains(['+', '-']) && !time.ends_with("+00:00"));
    }
    // A number may come with up to three letters, as of a unit or a currency. Units of time are not
    // counted, since a duration may have several.
    let runs = value.split(|c: char| !c.is_alphabetic());
    let letters: usize = (runs.filter(|run| !is_time_unit(run)))
        .map(|run| run.chars().count())
        .sum();
    let mut words = value.split_whitespace();
    let starts_with_digit = |word: &str| {
        let mut signs = word.chars().filter(|c| c.is_alphanumeric());
        signs.next().is_some_and(|c| c.is_ascii_digit())
    };
    (letters <= 3 && words.any(starts_with_digit)) || is_iso_duration(value)
}

/// Returns whether a word names a unit of time, in the singular or the plural.
fn is_time_unit(word: &str) -> bool {
    const UNITS: [&str; 14] = [
        "year", "month", "mon", "week", "day", "d", "hour", "hr", "h", "minute", "min", "m",
        "second", "sec",
    ];
    let singular = word.strip_suffix(['s', 'S']).unwrap_or(word);
    UNITS.iter().any(|unit| unit.eq_ignore_ascii_case(singular))
}

/// Returns whether a value looks like an ISO 8601 duration, such as `P2DT1H`.
fn is_iso_duration(value: &str) -> bool {
    let parts = value
        .trim_start_matches('-')
        .strip_prefix('P')
        .unwrap_or_default();
    parts
        .trim_start_matches('T')
        .starts_with(|c: char| c.is_ascii_digit())
        && parts.ends_with(['Y', 'M', 'W', 'D', 'H', 'S'])
        && parts
            .chars()
            .all(|c| c.is_ascii_digit() || "YMWDTHS.".contains(c))
}

#[test]
fn numbers_are_told_from_words() {
    for number in [
        " 12",
        "1.234,5",
        "$9",
        "−3",
        "1e-3",
        "12 km",
        "EUR 5",
        "01/02/2024",
        "(7)",
        "np.float32(9.5)",
        "Fraction(1, 3)",
        "2 days 01:00:00",
        "1 hour 5 minutes",
        "1d2h30m15s",
        "P2DT1H",
        "2020-10-25T02:30:00+02:00",
        "2021-10-11T12:55Z",
    ] {
        assert!(looks_numeric(number), "{number}");
    }
    for word in [
        "",
        "NA",
        "Oslo",
        "release-2024-a",
        "A1",
        "P100",
        "2024-03-01",
        "5th Avenue",
        "Grand Hotel (2)",
    ] {
        assert!(!looks_numeric(word), "{word}");
    }
}
