//! Tells the rows of data from the rest, in the same way for the survey and the reader.

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::layout::{Layout, is_remark};
use super::rows::{Dialect, Row};
use crate::options::Options;

/// Where a file's table lies, and how its rows are written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Frame {
    pub dialect: Dialect,
    /// The line that the table starts in.
    pub line: u64,
    header: usize,
    pub width: usize,
    /// How many fields a row may have.
    pub fewest: usize,
    most: usize,
    skips_comments: bool,
    /// Files that were joined have their header many times.
    skips_repeats: bool,
}

impl Frame {
    pub fn new(dialect: Dialect, layout: &Layout, options: &Options) -> Self {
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

pub(super) struct Body<'a> {
    frame: &'a Frame,
    header_left: usize,
    names: Option<Vec<String>>,
    /// The first line of each that was left out.
    pub comment: Option<u64>,
    pub repeat: Option<u64>,
}

impl<'a> Body<'a> {
    pub fn new(frame: &'a Frame) -> Self {
        Self {
            frame,
            header_left: frame.header,
            names: None,
            comment: None,
            repeat: None,
        }
    }

    /// Give it every block.
    pub fn below_header<'r, 't>(&mut self, rows: &'r [Row<'t>]) -> &'r [Row<'t>] {
        let (header, rest) = rows.split_at(self.header_left.min(rows.len()));
        if let Some(first) = header
            .first()
            .filter(|_| self.frame.skips_repeats && self.names.is_none())
        {
            self.names = Some(first.iter().map(String::from).collect());
        }
        self.header_left -= header.len();
        rest
    }

    /// Whether the row is data. One that does not fit the columns is an error.
    #[inline]
    pub fn admits(&mut self, row: &Row) -> Result<bool> {
        if let Some(names) = &self.names
            && names
                .iter()
                .enumerate()
                .all(|(place, name)| row.get(place) == name.as_str())
        {
            self.repeat.get_or_insert(row.line);
            return Ok(false);
        }
        Ok(row.len() == self.frame.width || self.admits_uneven(row)?)
    }

    fn admits_uneven(&mut self, row: &Row) -> Result<bool> {
        let Frame {
            width,
            fewest,
            most,
            line: first,
            ..
        } = *self.frame;
        if self.frame.skips_comments && is_remark(row) {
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
