//! Splits text into rows and cells.
//!
//! The `csv` crate takes a quote that is never closed for one long field, and so loses rows in
//! silence. Nor does it see a quote after a space.

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::marks::Marks;
use crate::window::{BLOCK_BYTES, MOST_BYTES, Window, line_ends};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Dialect {
    /// A space stands for any number of them.
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// Whether a backslash escapes the next character inside quotes.
    pub escape: bool,
    pub comment: Option<u8>,
    pub trim: bool,
    pub keeps_empty_rows: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Bare,
    Quoted,
    /// Quoted, with escapes to undo.
    Escaped,
}

#[derive(Clone, Copy)]
struct Cell {
    start: u32,
    end: u32,
    form: Form,
}

impl Cell {
    /// The window never grows to 4 GB.
    #[inline]
    fn new(range: Range<usize>, form: Form) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            form,
        }
    }
}

/// An offset in the text, and its line.
#[derive(Clone, Copy)]
struct Place {
    at: usize,
    line: u64,
}

struct Span {
    cells: Range<usize>,
    line: u64,
    has_breaks: bool,
    /// The end of the row before. Blank lines may lie between.
    previous: Place,
}

/// What was odd in the text, as the first line that had it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Oddities {
    pub padding: Option<u64>,
    pub empty_row: Option<u64>,
    /// A field that starts with a quote but does not end with one. It is taken as it stands.
    pub stray_quote: Option<u64>,
    pub backslash_quote: Option<u64>,
}

/// The whole rows in a stretch of text, without the blank ones.
pub(super) struct Rows {
    dialect: Dialect,
    marks: Marks,
    cells: Vec<Cell>,
    spans: Vec<Span>,
    pub oddities: Oddities,
}

impl Rows {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            marks: Marks::default(),
            cells: Vec::new(),
            spans: Vec::new(),
            oddities: Oddities::default(),
        }
    }

    /// `text` is what was split.
    pub fn iter<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Row<'a>> {
        self.spans.iter().map(move |span| Row {
            text,
            cells: &self.cells[span.cells.clone()],
            dialect: &self.dialect,
            line: span.line,
            has_breaks: span.has_breaks,
            is_after_gap: span.line > span.previous.line,
        })
    }

    /// Goes through a file in blocks of rows. The last block, for which `visit` gets `true`, has at
    /// least the last `held` rows, so that a footer is never cut in two.
    pub fn for_each_block(
        &mut self,
        window: &mut Window,
        held: usize,
        mut visit: impl FnMut(&[Row], bool) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        loop {
            window.fill(BLOCK_BYTES.max(2 * window.text.len()))?;
            let unfinished = self.split(&window.text, window.line, window.has_ended);
            let done = if window.has_ended {
                self.spans.len()
            } else {
                self.spans.len().saturating_sub(held.max(1))
            };
            let is_stuck = window.has_ended || (done == 0 && window.text.len() > MOST_BYTES);
            if let Some(line) = unfinished.filter(|_| is_stuck) {
                return exec_err!(
                    "the row at line {line} does not end: a quote is not closed, or the file is cut \
                     short. If quotes are ordinary characters in it, SET skyline.text.quote = ''"
                );
            }
            let rows: Vec<Row> = self.iter(&window.text).take(done).collect();
            if visit(&rows, window.has_ended)?.is_break() || window.has_ended {
                return Ok(());
            }
            if let Some(next) = self.spans.get(done) {
                window.advance(next.previous.at, next.previous.line);
            }
        }
    }

    /// Returns the line of the first row that is not whole, unless the file ends before one.
    pub fn split(&mut self, text: &str, line: u64, has_ended: bool) -> Option<u64> {
        self.cells.clear();
        self.spans.clear();
        // DOS ends a file with Ctrl-Z.
        let text = text.strip_suffix('\x1a').unwrap_or(text).as_bytes();
        self.marks.find(
            text,
            self.dialect.delimiter,
            self.dialect.quote.unwrap_or(0),
        );
        let mut place = Place { at: 0, line };
        let mut previous = place;
        while place.at < text.len() {
            let (first, line) = (self.cells.len(), place.line);
            if self.split_row(text, &mut place, has_ended).is_none() {
                return Some(line);
            }
            let cells = &self.cells[first..];
            let is_blank = match cells {
                [only] => only.start == only.end && only.form == Form::Bare,
                [] => true,
                _ => {
                    !self.dialect.keeps_empty_rows
                        && cells.iter().all(|cell| cell.start == cell.end)
                }
            };
            if !is_blank {
                self.spans.push(Span {
                    cells: first..self.cells.len(),
                    line,
                    has_breaks: place.line > line + 1,
                    previous,
                });
                previous = place;
                continue;
            }
            if cells.len() > 1 {
                self.oddities.empty_row.get_or_insert(line);
            }
            self.cells.truncate(first);
        }
        (!has_ended).then_some(place.line)
    }

    /// Moves past a row and its line end. `None` if the text stops short of that.
    fn split_row(&mut self, text: &[u8], place: &mut Place, has_ended: bool) -> Option<()> {
        let Dialect {
            delimiter, comment, ..
        } = self.dialect;
        let (mut at, first) = (place.at, self.cells.len());
        // Files that were joined have a byte-order mark in the middle.
        if text[at..].starts_with("\u{feff}".as_bytes()) {
            at += 3;
        }
        if comment.is_some() && text.get(at) == comment.as_ref() {
            at = field_end(text, at, b'\n');
        } else if let Some(end) = self.split_tidy_row(text, at) {
            at = end;
        } else {
            self.cells.truncate(first);
            loop {
                at = self.split_cell(text, at, &mut place.line, has_ended)?;
                if text.get(at) != Some(&delimiter) {
                    break;
                }
                at += 1;
            }
        }
        place.at = match text[at..] {
            [] | [b'\r'] if !has_ended => return None,
            [] => at,
            [b'\r', b'\n', ..] => at + 2,
            _ => at + 1,
        };
        place.line += 1;
        Some(())
    }

    /// The fast way, for a row of one line without padding or escapes. Returns the offset of its
    /// line end, or `None` as soon as it is in doubt.
    #[inline]
    fn split_tidy_row(&mut self, text: &[u8], mut start: usize) -> Option<usize> {
        let (delimiter, quote) = (self.dialect.delimiter, self.dialect.quote);
        if delimiter == b' ' {
            return None;
        }
        let is_end = |byte: u8| byte == delimiter || matches!(byte, b'\n' | b'\r');
        let mut marks = self.marks.from(start);
        loop {
            let mut end = marks.next()?;
            if is_end(text[end]) {
                self.cells.push(Cell::new(start..end, Form::Bare));
            } else if end == start && Some(text[end]) == quote {
                let close = marks.find(|&at| {
                    text[at] == text[start] || matches!(text[at], b'\\' | b'\n' | b'\r')
                })?;
                end = marks.next().filter(|&end| {
                    text[close] == text[start] && end == close + 1 && is_end(text[end])
                })?;
                self.cells.push(Cell::new(start + 1..close, Form::Quoted));
            } else if end == start || is_end(*text.get(end + 1)?) {
                return None;
            } else {
                continue;
            }
            if text[end] != delimiter {
                return Some(end);
            }
            start = end + 1;
        }
    }

    /// Returns the offset of what ends the cell.
    fn split_cell(
        &mut self,
        text: &[u8],
        at: usize,
        line: &mut u64,
        has_ended: bool,
    ) -> Option<usize> {
        let Dialect {
            delimiter,
            quote,
            trim,
            ..
        } = self.dialect;
        let is_padding = |byte: &&u8| matches!(byte, b' ' | b'\t') && **byte != delimiter;
        let leading = text[at..]
            .iter()
            .take_while(|byte| is_padding(byte) || **byte == b' ');
        let start = at + leading.count();

        if let Some(quote) = quote.filter(|quote| text.get(start) == Some(quote)) {
            let (close, form) = self.closing_quote(text, start + 1, quote, *line)?;
            let end = close + 1 + text[close + 1..].iter().take_while(is_padding).count();
            match text.get(end) {
                None if !has_ended => return None,
                Some(&next) if next != delimiter && !matches!(next, b'\r' | b'\n') => {
                    self.oddities.stray_quote.get_or_insert(*line);
                }
                _ => {
                    *line += line_ends(&text[start..close]);
                    self.push(start + 1..close, form);
                    return Some(end);
                }
            }
        }

        let end =
            Some(field_end(text, start, delimiter)).filter(|&end| has_ended || end < text.len())?;
        let trimmed = start..end - text[start..end].iter().rev().take_while(is_padding).count();
        if delimiter == b' ' {
            if !trimmed.is_empty() {
                self.push(trimmed, Form::Bare);
            }
        } else if trim && trimmed != (at..end) {
            self.oddities.padding.get_or_insert(*line);
            self.push(trimmed, Form::Bare);
        } else {
            self.push(at..end, Form::Bare);
        }
        Some(end)
    }

    fn closing_quote(
        &mut self,
        text: &[u8],
        mut at: usize,
        quote: u8,
        line: u64,
    ) -> Option<(usize, Form)> {
        let mut form = Form::Quoted;
        loop {
            at += text
                .get(at..)?
                .iter()
                .position(|&byte| byte == quote || byte == b'\\')?;
            let is_before_quote = text.get(at + 1) == Some(&quote);
            if text[at] == quote && !is_before_quote {
                return Some((at, form));
            }
            if text[at] == quote || self.dialect.escape {
                (at, form) = (at + 2, Form::Escaped);
                continue;
            }
            if is_before_quote {
                self.oddities.backslash_quote.get_or_insert(line);
            }
            at += 1;
        }
    }

    fn push(&mut self, range: Range<usize>, form: Form) {
        self.cells.push(Cell::new(range, form));
    }
}

/// The offset of the next delimiter or line end, or of the end.
fn field_end(text: &[u8], at: usize, delimiter: u8) -> usize {
    let is_inside = |byte: &&u8| **byte != delimiter && !matches!(byte, b'\n' | b'\r');
    at + text[at..].iter().take_while(is_inside).count()
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    text: &'a str,
    cells: &'a [Cell],
    dialect: &'a Dialect,
    pub line: u64,
    /// Whether a quoted cell has a line end in it.
    pub has_breaks: bool,
    pub is_after_gap: bool,
}

impl<'a> Row<'a> {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    pub fn delimiter(&self) -> u8 {
        self.dialect.delimiter
    }

    /// Empty past the end.
    #[inline]
    pub fn get(&self, place: usize) -> Cow<'a, str> {
        let Some(cell) = self.cells.get(place) else {
            return Cow::Borrowed("");
        };
        let text = &self.text[cell.start as usize..cell.end as usize];
        match cell.form {
            Form::Escaped => Cow::Owned(self.unescape(text)),
            Form::Bare | Form::Quoted => Cow::Borrowed(text),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Cow<'a, str>> {
        (0..self.len()).map(|place| self.get(place))
    }

    pub fn is_quoted(&self, place: usize) -> bool {
        self.cells
            .get(place)
            .is_some_and(|cell| cell.form != Form::Bare)
    }

    /// The number of cells that are not empty.
    pub fn filled(&self) -> usize {
        self.cells
            .iter()
            .filter(|cell| cell.start < cell.end)
            .count()
    }

    /// The number of cells up to the last that is not empty.
    pub fn reach(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| cell.start < cell.end)
            .map_or(0, |last| last + 1)
    }

    /// For a message.
    pub fn shown(&self) -> String {
        let cells: Vec<_> = self.iter().take(self.reach().min(20)).collect();
        crate::guesses::quoted(&cells.join(&char::from(self.dialect.delimiter).to_string()))
    }

    fn unescape(&self, text: &str) -> String {
        let quote = self.dialect.quote.map(char::from);
        let mut plain = String::with_capacity(text.len());
        let mut rest = text.chars().peekable();
        while let Some(c) = rest.next() {
            let is_escape = Some(c) == quote || (c == '\\' && self.dialect.escape);
            let escaped = rest.next_if(|&next| is_escape && (Some(next) == quote || next == '\\'));
            plain.push(escaped.unwrap_or(c));
        }
        plain
    }
}
