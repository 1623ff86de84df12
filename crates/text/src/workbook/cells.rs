//! Spells the value of a cell as a field, so that the field can be read back in only one way.

use calamine::{DataRef, ExcelDateTime};
use datafusion::arrow::temporal_conversions::{MILLISECONDS_IN_DAY, timestamp_ms_to_datetime};

use crate::csv::SHEET_DELIMITER;
use crate::values::DecimalMark;

/// The days from day 0 of a workbook's calendar to 1970, for the calendars of 1900 and of 1904.
const DAYS_TO_1970: [f64; 2] = [25_569.0, 24_107.0];
/// The day that the calendar of 1900 takes for 29 February 1900, which never was.
const FALSE_LEAP_DAY: f64 = 60.0;

/// Returns whether a cell has no value. It may still have a format, or a formula.
pub(super) fn is_blank(value: &DataRef) -> bool {
    match value {
        DataRef::Empty => true,
        DataRef::String(text) => text.is_empty(),
        DataRef::SharedString(text) => text.is_empty(),
        _ => false,
    }
}

/// What the spelling of a sheet's cells depends on.
pub(super) struct CellWriter {
    /// The setting `decimal`.
    pub mark: Option<DecimalMark>,
    /// Whether the workbook counts days from 1904, and not from 1900.
    pub is_1904: bool,
}

impl CellWriter {
    /// Returns the field for a cell's `value`, with any quotes that it needs.
    pub fn field(&self, value: &DataRef) -> String {
        match value {
            DataRef::Empty => String::new(),
            DataRef::Int(number) => number.to_string(),
            DataRef::Float(number) => self.number(*number),
            DataRef::Bool(truth) => truth.to_string(),
            DataRef::DateTime(time) => self.time(time),
            DataRef::Error(error) => escaped(&error.to_string()),
            DataRef::SharedString(text) => escaped(text),
            DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                escaped(text)
            }
        }
    }

    /// Spells `number` with all of its digits, whatever the cell's format shows.
    fn number(&self, number: f64) -> String {
        let text = format!("{number:?}");
        match (text.split_once('.'), self.mark) {
            (Some((whole, "0")), _) => whole.to_owned(),
            (_, Some(DecimalMark::Comma)) => text.replace('.', ","),
            // Beside a cell of text such as `2,5`, the number `1.234` would be taken for 1234.
            (Some((_, fraction)), None) if fraction.len() == 3 && !fraction.contains('e') => {
                text + "0"
            }
            _ => text,
        }
    }

    /// Spells a date or a timestamp as in ISO 8601, a time of day as `09:30:00`, and a duration as
    /// its seconds. A workbook stores each as a number of days, which is exact to a millisecond.
    fn time(&self, time: &ExcelDateTime) -> String {
        let in_milliseconds = |days: f64| (days * MILLISECONDS_IN_DAY as f64).round();
        let days = time.as_f64();
        if time.is_duration() {
            return self.number(in_milliseconds(days) / 1000.0);
        }
        let is_early = !self.is_1904 && (1.0..FALSE_LEAP_DAY).contains(&days);
        let to_1970 = DAYS_TO_1970[usize::from(self.is_1904)] - f64::from(u8::from(is_early));
        let since_1970 = (in_milliseconds(days) - in_milliseconds(to_1970)) as i64;
        match timestamp_ms_to_datetime(since_1970).filter(|_| days.is_finite()) {
            Some(moment) if (0.0..1.0).contains(&days) => moment.time().to_string(),
            Some(moment) if since_1970 % MILLISECONDS_IN_DAY == 0 => moment.date().to_string(),
            Some(moment) => moment.to_string(),
            None => self.number(days),
        }
    }
}

/// Puts `text` in quotes if it needs them. Line ends are escaped too, so that a row stays one line.
fn escaped(text: &str) -> String {
    if !text.contains(['"', '\n', '\r', char::from(SHEET_DELIMITER)]) {
        return text.to_owned();
    }
    let inside = text.replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", inside.replace('\n', "\\n").replace('\r', "\\r"))
}
