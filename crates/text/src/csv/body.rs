//! Tells the rows of data from the header, comments and repeated headers, and refuses rows with a
//! wrong number of fields.
//!
//! The survey and the reader both use this filter, so the rows that are read are the rows from
//! which the types were guessed.

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::layout::{Layout, is_evident_comment};
use super::rows::{Dialect, Row};
use crate::options::TextOptions;

/// Where the table lies in a file, and how its rows are written. This is the part of the guessed
/// `Dialect` and `Layout` that reading needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TableFrame {
    pub dialect: Dialect,
    /// The line in which the table starts, below any title.
    pub line: u64,
    /// The number of rows in the header.
    header: usize,
    /// The number of columns.
    pub width: usize,
    /// The least number of fields that a row may have.
    pub fewest: usize,
    /// The greatest number of fields that a row may have. Any fields past `width` must be empty.
    most: usize,
    /// Whether an evident comment is left out if it has another number of fields than `width`.
    skips_comments: bool,
    /// Whether rows that repeat the header are left out, as concatenated files have them. If all
    /// columns are text, such a row could be data, and is kept.
    skips_repeats: bool,
}

impl TableFrame {
    pub fn new(dialect: Dialect, layout: &Layout, options: &TextOptions) -> Self {
        Self {
            dialect,
            line: layout.line,
            header: layout.header,
            width: layout.width,
            fewest: if options.short_rows == Some(true) {
                0
            } else {
                layout.fewest
            },
            most: layout.most,
            skips_comments: options.comment.is_none(),
            skips_repeats: layout.has_typed_column,
        }
    }
}

/// Picks out the rows of data during one pass over a file.
pub(super) struct BodyFilter<'a> {
    frame: &'a TableFrame,
    /// The number of the header's rows that are still to come.
    header_left: usize,
    /// The cells of each row of the header, if rows that repeat it are left out.
    header: Vec<Vec<String>>,
    /// The number of the header's rows that the latest rows have repeated, in their order.
    repeated: usize,
    /// The line of the first comment that was left out.
    pub comment: Option<u64>,
    /// The line of the first repeated header that was left out.
    pub repeat: Option<u64>,
}

impl<'a> BodyFilter<'a> {
    pub fn new(frame: &'a TableFrame) -> Self {
        Self {
            frame,
            header_left: frame.header,
            header: Vec::new(),
            repeated: 0,
            comment: None,
            repeat: None,
        }
    }

    /// Returns `rows` without those of the header. Callers must pass every chunk in order,
    /// since the header may span chunks.
    pub fn below_header<'r, 't>(&mut self, rows: &'r [Row<'t>]) -> &'r [Row<'t>] {
        let (header, rest) = rows.split_at(self.header_left.min(rows.len()));
        if self.frame.skips_repeats {
            let cells = |row: &Row| row.iter().map(String::from).collect();
            self.header.extend(header.iter().map(cells));
        }
        self.header_left -= header.len();
        rest
    }

    /// Returns whether `row` is data. Fails if the row does not fit the columns.
    #[inline]
    pub fn admits(&mut self, row: &Row) -> Result<bool> {
        let repeats = |level: usize| {
            self.header.get(level).is_some_and(|cells| {
                (cells.iter().enumerate()).all(|(place, cell)| row.get(place) == cell.as_str())
            })
        };
        // A lower row of the header, such as `0,1`, is data unless it follows the row above it.
        self.repeated = match self.repeated {
            level @ 1.. if repeats(level) => level + 1,
            _ => usize::from(repeats(0)),
        };
        if self.repeated > 0 {
            self.repeat.get_or_insert(row.line);
            return Ok(false);
        }
        Ok(row.len() == self.frame.width || self.admits_uneven(row)?)
    }

    /// Does the work of `admits` for a row that has more or fewer fields than there are columns.
    fn admits_uneven(&mut self, row: &Row) -> Result<bool> {
        let TableFrame {
            width,
            fewest,
            most,
            line: first,
            ..
        } = *self.frame;
        if self.frame.skips_comments && is_evident_comment(row) {
            self.comment.get_or_insert(row.line);
            return Ok(false);
        }
        if (fewest..=most).contains(&row.len()) && row.reach() <= width {
            return Ok(true);
        }
        let advice = match row.len() < width {
            true => {
                "The file may be cut short. If fields are just left off the ends of rows, SET \
                     skyline.text.short_rows = true; to leave out rows at the end, set skyline.text.footer"
            }
            false => {
                "A value with the separator in it needs quotes. If the separator is another, set \
                      skyline.text.delimiter; if a title is above the header, skyline.text.skip"
            }
        };
        let fields = if row.len() == 1 { "field" } else { "fields" };
        exec_err!(
            "line {}, {}, has {} {fields}, but line {first} has {width}. {advice}",
            row.line,
            row.shown(),
            row.len()
        )
    }
}
