//! Parses dates and timestamps. Arrow parses ISO 8601, and other forms are first rewritten as that.

use std::sync::LazyLock;

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::datatypes::Date32Type;
use serde::{Deserialize, Serialize};

/// Whether `01/02/2024` has the day or the month first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum DateOrder {
    #[default]
    DayFirst,
    MonthFirst,
}

pub(super) const DAY_SECONDS: i64 = 86_400;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A date or a timestamp that was parsed from a cell.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ParsedTime {
    /// The whole seconds since the start of 1970, in UTC.
    pub seconds: i64,
    /// The fraction of the second, in nanoseconds.
    pub nanoseconds: u32,
    /// The number of digits that were written after the seconds. It is `None` for a bare date.
    pub precision: Option<usize>,
}

/// Parses ISO 8601: `2024-01-31`, or `2024-01-31 10:20:30` with any fraction and zone.
pub(super) fn iso(text: &str) -> Option<ParsedTime> {
    static UTC: LazyLock<Option<Tz>> = LazyLock::new(|| "+00:00".parse().ok());
    match text.as_bytes() {
        [_, _, _, _, b'-', _, _, b'-', _, _] => Some(ParsedTime {
            seconds: i64::from(Date32Type::parse(text)?) * DAY_SECONDS,
            nanoseconds: 0,
            precision: None,
        }),
        [
            _,
            _,
            _,
            _,
            b'-',
            _,
            _,
            b'-',
            _,
            _,
            b'T' | b' ',
            _,
            _,
            b':',
            _,
            _,
            b':',
            _,
            _,
            rest @ ..,
        ] => {
            let time = string_to_datetime(UTC.as_ref()?, text).ok()?;
            let fraction = rest.strip_prefix(b".").unwrap_or_default();
            Some(ParsedTime {
                seconds: time.timestamp(),
                nanoseconds: time.timestamp_subsec_nanos(),
                precision: Some(
                    fraction
                        .iter()
                        .take_while(|byte| byte.is_ascii_digit())
                        .count(),
                ),
            })
        }
        _ => None,
    }
}

/// Parses a date such as `31/01/2024`, `2024/1/31`, `31-Jan-2024` or `Jan 31, 2024`, which a time
/// such as `1:05 PM` may follow. `order` matters only if the year is last and the month a number.
///
/// The year must have four digits, since two could be in any century, or be the day.
pub(super) fn local(text: &str, order: DateOrder) -> Option<ParsedTime> {
    let mut rest = text;
    let mut parts = [""; 3];
    for (place, part) in parts.iter_mut().enumerate() {
        if place > 0 {
            rest = rest.strip_prefix(['/', '.', '-', ' ', ','])?.trim_start();
        }
        (*part, rest) = rest.split_at(
            rest.find(|c: char| !c.is_ascii_alphanumeric())
                .unwrap_or(rest.len()),
        );
    }
    let small = |part: &str| part.parse::<usize>().ok().filter(|_| part.len() <= 2);
    let (year, month, day) = match (parts, order) {
        // ISO 8601 that `iso` refuses, such as a time without seconds, stays text. It sorts
        // correctly as text.
        ([_, month, day], _)
            if text.as_bytes().get(4) == Some(&b'-') && month.len() + day.len() == 4 =>
        {
            return None;
        }
        ([year, month, day], _) if small(year).is_none() && named(year).is_none() => {
            (year, small(month).or(named(month))?, day)
        }
        ([month, day, year], _) if named(month).is_some() => (year, named(month)?, day),
        ([day, month, year], _) if named(month).is_some() => (year, named(month)?, day),
        ([day, month, year], DateOrder::DayFirst) | ([month, day, year], DateOrder::MonthFirst) => {
            (year, small(month)?, day)
        }
    };
    let (year, day) = (
        year.parse::<u16>().ok().filter(|_| year.len() == 4)?,
        small(day)?,
    );
    let time = match rest {
        "" => String::new(),
        _ => time(rest.trim_start_matches(',').trim())?,
    };
    iso(&format!("{year:04}-{month:02}-{day:02}{time}"))
}

/// Returns the number, from 1, of the month whose English name starts with `month`, which must have
/// at least three letters.
fn named(month: &str) -> Option<usize> {
    let fits = |name: &&str| {
        name.get(..month.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(month))
    };
    MONTHS
        .iter()
        .position(fits)
        .filter(|_| month.len() >= 3)
        .map(|index| index + 1)
}

/// Rewrites a time as it follows a date in ISO 8601: `1:05 PM` becomes `T13:05:00`.
fn time(text: &str) -> Option<String> {
    let text = text.to_ascii_uppercase();
    let (clock, half) = match (text.strip_suffix("AM"), text.strip_suffix("PM")) {
        (Some(clock), _) => (clock, Some(0)),
        (_, Some(clock)) => (clock, Some(12)),
        _ => (text.as_str(), None),
    };
    let (hour, rest) = clock.trim_end().split_once(':')?;
    let hour = match (hour.parse::<u8>().ok()?, half) {
        (hour, None) => hour,
        (hour @ 1..=12, Some(half)) => hour % 12 + half,
        _ => return None,
    };
    let seconds = if rest.len() == 2 { ":00" } else { "" };
    Some(format!("T{hour:02}:{rest}{seconds}"))
}

#[test]
fn local_dates_are_the_iso_ones() {
    for (text, day_first, month_first) in [
        ("01/02/2024", "2024-02-01", "2024-01-02"),
        ("31.1.2024 9:05", "2024-01-31 09:05:00", ""),
        ("1/31/2024 12:05:07 AM", "", "2024-01-31 00:05:07"),
        ("1/31/2024, 1:05 pm", "", "2024-01-31 13:05:00"),
        ("2024/1/2", "2024-01-02", "2024-01-02"),
        ("2-Jan-2024", "2024-01-02", "2024-01-02"),
        ("Sept 2, 2024", "2024-09-02", "2024-09-02"),
        ("30/02/2024", "", ""),
        ("01/02/24", "", ""),
        ("2024-01-02 10:20", "", ""),
        ("1 Main 2024", "", ""),
    ] {
        assert_eq!(local(text, DateOrder::DayFirst), iso(day_first), "{text}");
        assert_eq!(
            local(text, DateOrder::MonthFirst),
            iso(month_first),
            "{text}"
        );
    }
}
