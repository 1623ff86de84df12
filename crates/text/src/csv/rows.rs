//! Splits CSV text into rows and cells, for the dialect's trials, the survey and the reader.
//!
//! The `csv` crate is not used, because it takes a quote that is never closed for one long field,
//! and so loses rows silently. Nor does it recognize a quote after a space.

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::special_bytes::SpecialBytes;
use crate::window::{CHUNK_BYTES, MAX_ROW_BYTES, TextWindow, line_ends};

/// The separator in the text of a workbook's sheet: ASCII's record separator, which is never guessed
/// for a file. In that text, `\n` and `\r` inside quotes stand for line ends.
pub(crate) const SHEET_DELIMITER: u8 = 0x1e;

/// The rules by which a file's text is split into rows and cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Dialect {
    /// The separator between fields. A space stands for any number of spaces.
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// Whether a backslash escapes the next character inside quotes.
    pub escape: bool,
    /// The character that starts lines to leave out. Only the setting `comment` gives one: comments
    /// that are guessed are dropped later, by `BodyFilter`.
    pub comment: Option<u8>,
    /// Whether spaces and tabs around an unquoted value are dropped.
    pub trim: bool,
    /// Whether a row of only empty cells, such as `,,`, is kept.
    pub keeps_empty_rows: bool,
}

/// How a cell is quoted.
#[derive(Clone, Copy, PartialEq)]
enum Quoting {
    Bare,
    Quoted,
    /// The cell is quoted, and has doubled quotes or backslash escapes to undo.
    Escaped,
}

/// The range of bytes that a cell has in the text, without its quotes and any trimmed padding.
#[derive(Clone, Copy)]
struct Cell {
    start: u32,
    end: u32,
    quoting: Quoting,
}

impl Cell {
    /// Stores `range` in 32 bits, which is enough because the window never grows to 4 GB.
    #[inline]
    fn new(range: Range<usize>, quoting: Quoting) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            quoting,
        }
    }
}

/// A byte offset in the text, and the number of the line that has it.
#[derive(Clone, Copy)]
struct TextLocation {
    at: usize,
    line: u64,
}

/// Where one row lies in the text.
struct RowSpan {
    /// The range of the row's cells in `RowSplitter::cells`.
    cells: Range<usize>,
    line: u64,
    has_breaks: bool,
    /// The end of the row before. Blank lines may lie between that and this row.
    previous: TextLocation,
}

/// The irregularities that the splitter met, each as the first line that had it. They guide the
/// guesses about quotes, and are reported to the user.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Oddities {
    /// The first line in which spaces around a value were dropped.
    pub padding: Option<u64>,
    /// The first row of bare separators that was left out.
    pub empty_row: Option<u64>,
    /// The first line with a field that starts with a quote but does not end with one, such as
    /// `"Big" inn`. Such a field is taken as it stands.
    pub stray_quote: Option<u64>,
    /// The first line with `\"` inside quotes, while the dialect has no escapes.
    pub backslash_quote: Option<u64>,
}

/// Splits text into rows, and holds the offsets of the complete rows that it split last. Blank rows
/// are left out. No text is copied.
pub(super) struct RowSplitter {
    dialect: Dialect,
    special_bytes: SpecialBytes,
    /// The cells of all rows, one row after another.
    cells: Vec<Cell>,
    spans: Vec<RowSpan>,
    /// The irregularities in all text that this splitter has split so far.
    pub oddities: Oddities,
}

impl RowSplitter {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            special_bytes: SpecialBytes::default(),
            cells: Vec::new(),
            spans: Vec::new(),
            oddities: Oddities::default(),
        }
    }

    /// Returns the rows that the last call of `split` found. `text` must be the text of that call.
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

    /// Goes through the rest of a file, and calls `visit` with each chunk of rows and whether it is
    /// the last chunk. A chunk may be empty.
    ///
    /// Until the file ends, the last `held` rows in the window are held back, and split again with
    /// the next chunk. So the last chunk has at least the file's last `held` rows, and a footer is
    /// never cut in two. With `held` = 2:
    ///
    /// ```text
    /// window 1:  a b c d e (f cut short)        visit([a, b, c], false)
    /// window 2:        d e f g h (end of file)  visit([d, e, f, g, h], true)
    /// ```
    pub fn for_each_chunk(
        &mut self,
        window: &mut TextWindow,
        held: usize,
        mut visit: impl FnMut(&[Row], bool) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        loop {
            // Doubling keeps the work linear when a long row is split again and again.
            window.fill(CHUNK_BYTES.max(2 * window.text.len()))?;
            let unfinished = self.split(&window.text, window.line, window.has_ended);
            let done = if window.has_ended {
                self.spans.len()
            } else {
                self.spans.len().saturating_sub(held.max(1))
            };
            let is_stuck = window.has_ended || (done == 0 && window.text.len() > MAX_ROW_BYTES);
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
                // The blank lines above the next row stay, so that it still shows as after a gap.
                window.advance(next.previous.at, next.previous.line);
            }
        }
    }

    /// Splits `text`, which starts in `line`, into rows. `has_ended` says whether the text reaches
    /// the end of the file. Returns the line of the first row that is not complete, or `None` if
    /// the file ends without such a row.
    pub fn split(&mut self, text: &str, line: u64, has_ended: bool) -> Option<u64> {
        self.cells.clear();
        self.spans.clear();
        // DOS ends a file with Ctrl-Z.
        let text = text.strip_suffix('\x1a').unwrap_or(text).as_bytes();
        self.special_bytes.find(
            text,
            self.dialect.delimiter,
            self.dialect.quote.unwrap_or(0),
        );
        let mut location = TextLocation { at: 0, line };
        let mut previous = location;
        while location.at < text.len() {
            let (first, line) = (self.cells.len(), location.line);
            if self.split_row(text, &mut location, has_ended).is_none() {
                return Some(line);
            }
            let cells = &self.cells[first..];
            // A lone `""` is a row with an empty value. A comment line has no cells at all.
            let is_blank = match cells {
                [only] => only.start == only.end && only.quoting == Quoting::Bare,
                [] => true,
                _ => {
                    !self.dialect.keeps_empty_rows
                        && cells.iter().all(|cell| cell.start == cell.end)
                }
            };
            if !is_blank {
                self.spans.push(RowSpan {
                    cells: first..self.cells.len(),
                    line,
                    has_breaks: location.line > line + 1,
                    previous,
                });
                previous = location;
                continue;
            }
            if cells.len() > 1 {
                self.oddities.empty_row.get_or_insert(line);
            }
            self.cells.truncate(first);
        }
        (!has_ended).then_some(location.line)
    }

    /// Pushes the cells of the row at `location`, and moves `location` past the row's line end.
    /// Returns `None` if the text stops before the row is complete.
    fn split_row(
        &mut self,
        text: &[u8],
        location: &mut TextLocation,
        has_ended: bool,
    ) -> Option<()> {
        let Dialect {
            delimiter, comment, ..
        } = self.dialect;
        let (mut at, first) = (location.at, self.cells.len());
        // Files that were concatenated have a byte-order mark in the middle.
        if text[at..].starts_with("\u{feff}".as_bytes()) {
            at += 3;
        }
        if comment.is_some() && text.get(at) == comment.as_ref() {
            at = field_end(text, at, b'\n');
        } else if let Some(end) = self.split_tidy_row(text, at) {
            at = end;
        } else {
            // The fast path gave up, so its cells are dropped and the row is split again.
            self.cells.truncate(first);
            loop {
                at = self.split_cell(text, at, &mut location.line, has_ended)?;
                if text.get(at) != Some(&delimiter) {
                    break;
                }
                at += 1;
            }
        }
        location.at = match text[at..] {
            // More text may continue the row, or complete a `\r\n`.
            [] | [b'\r'] if !has_ended => return None,
            [] => at,
            [b'\r', b'\n', ..] => at + 2,
            _ => at + 1,
        };
        location.line += 1;
        Some(())
    }

    /// Splits a row on the fast path, which jumps from one special byte to the next. It handles
    /// only a row of one line without padding or escapes. Returns the offset of the line end, or
    /// `None` as soon as the row may be of another sort.
    #[inline]
    fn split_tidy_row(&mut self, text: &[u8], mut start: usize) -> Option<usize> {
        let (delimiter, quote) = (self.dialect.delimiter, self.dialect.quote);
        if delimiter == b' ' {
            return None;
        }
        let is_end = |byte: u8| byte == delimiter || matches!(byte, b'\n' | b'\r');
        let mut special_bytes = self.special_bytes.from(start);
        loop {
            let mut end = special_bytes.next()?;
            if is_end(text[end]) {
                // The special byte ends an unquoted field.
                self.cells.push(Cell::new(start..end, Quoting::Bare));
            } else if end == start && Some(text[end]) == quote {
                // The field is quoted. It is tidy if its closing quote comes before any backslash
                // or line end, and the field ends right after that quote.
                let close = special_bytes.find(|&at| {
                    text[at] == text[start] || matches!(text[at], b'\\' | b'\n' | b'\r')
                })?;
                end = special_bytes.next().filter(|&end| {
                    text[close] == text[start] && end == close + 1 && is_end(text[end])
                })?;
                self.cells
                    .push(Cell::new(start + 1..close, Quoting::Quoted));
            } else if end == start || is_end(*text.get(end + 1)?) {
                // A special byte at either end of a field may be padding. In the middle, as in
                // `New York`, it is ordinary text.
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

    /// Pushes the cell that starts at `at`, on the slow path that handles every case, and adds the
    /// line ends inside it to `line`. Returns the offset of the separator or line end after the
    /// cell, or `None` if the text stops before the cell is complete.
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
            let (close, quoting) = self.closing_quote(text, start + 1, quote, *line)?;
            let end = close + 1 + text[close + 1..].iter().take_while(is_padding).count();
            match text.get(end) {
                None if !has_ended => return None,
                Some(&next) if next != delimiter && !matches!(next, b'\r' | b'\n') => {
                    // Text follows the closing quote, so the field is read below as unquoted.
                    self.oddities.stray_quote.get_or_insert(*line);
                }
                _ => {
                    *line += line_ends(&text[start..close]);
                    self.push(start + 1..close, quoting);
                    return Some(end);
                }
            }
        }

        let end =
            Some(field_end(text, start, delimiter)).filter(|&end| has_ended || end < text.len())?;
        let trimmed = start..end - text[start..end].iter().rev().take_while(is_padding).count();
        if delimiter == b' ' {
            if !trimmed.is_empty() {
                self.push(trimmed, Quoting::Bare);
            }
        } else if trim && trimmed != (at..end) {
            self.oddities.padding.get_or_insert(*line);
            self.push(trimmed, Quoting::Bare);
        } else {
            self.push(at..end, Quoting::Bare);
        }
        Some(end)
    }

    /// Finds the quote that closes a field whose content starts at `at`. Returns the quote's offset
    /// and whether the content has escapes, or `None` if the text stops first.
    fn closing_quote(
        &mut self,
        text: &[u8],
        mut at: usize,
        quote: u8,
        line: u64,
    ) -> Option<(usize, Quoting)> {
        let mut quoting = Quoting::Quoted;
        loop {
            at += text
                .get(at..)?
                .iter()
                .position(|&byte| byte == quote || byte == b'\\')?;
            let is_before_quote = text.get(at + 1) == Some(&quote);
            if text[at] == quote && !is_before_quote {
                return Some((at, quoting));
            }
            if text[at] == quote || self.dialect.escape {
                (at, quoting) = (at + 2, Quoting::Escaped);
                continue;
            }
            if is_before_quote {
                self.oddities.backslash_quote.get_or_insert(line);
            }
            at += 1;
        }
    }

    fn push(&mut self, range: Range<usize>, quoting: Quoting) {
        self.cells.push(Cell::new(range, quoting));
    }
}

/// Returns the offset of the next delimiter or line end from `at` on, or else the text's length.
fn field_end(text: &[u8], at: usize, delimiter: u8) -> usize {
    let is_inside = |byte: &&u8| **byte != delimiter && !matches!(byte, b'\n' | b'\r');
    at + text[at..].iter().take_while(is_inside).count()
}

/// One row, whose cells borrow from the text that was split.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    text: &'a str,
    cells: &'a [Cell],
    dialect: &'a Dialect,
    /// The number of the line in which the row starts.
    pub line: u64,
    /// Whether a quoted cell has a line end in it.
    pub has_breaks: bool,
    /// Whether the splitter left out a line just above this row, such as a blank one.
    pub is_after_gap: bool,
}

impl<'a> Row<'a> {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    pub fn delimiter(&self) -> u8 {
        self.dialect.delimiter
    }

    /// Returns the value of the cell at index `place`, without quotes and escapes. A cell past the
    /// end of the row is empty.
    #[inline]
    pub fn get(&self, place: usize) -> Cow<'a, str> {
        let Some(cell) = self.cells.get(place) else {
            return Cow::Borrowed("");
        };
        let text = &self.text[cell.start as usize..cell.end as usize];
        match cell.quoting {
            Quoting::Escaped => Cow::Owned(self.unescape(text)),
            Quoting::Bare | Quoting::Quoted => Cow::Borrowed(text),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Cow<'a, str>> {
        (0..self.len()).map(|place| self.get(place))
    }

    pub fn is_quoted(&self, place: usize) -> bool {
        self.cells
            .get(place)
            .is_some_and(|cell| cell.quoting != Quoting::Bare)
    }

    /// Returns the number of cells that are not empty.
    pub fn filled(&self) -> usize {
        self.cells
            .iter()
            .filter(|cell| cell.start < cell.end)
            .count()
    }

    /// Returns the number of cells up to the last that is not empty. For `a,,b,,` that is 3.
    pub fn reach(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| cell.start < cell.end)
            .map_or(0, |last| last + 1)
    }

    /// Returns the start of the row, quoted for a message.
    pub fn shown(&self) -> String {
        let cells: Vec<_> = self.iter().take(self.reach().min(20)).collect();
        let delimiter = match self.dialect.delimiter {
            SHEET_DELIMITER => ',',
            other => other.into(),
        };
        crate::guesses::quoted(&cells.join(&delimiter.to_string()))
    }

    /// Undoes doubled quotes, and also `\"` and `\\` if the dialect has escapes. Any other
    /// backslash stays, except in the line ends of a sheet.
    fn unescape(&self, text: &str) -> String {
        let quote = self.dialect.quote.map(char::from);
        let mut plain = String::with_capacity(text.len());
        let mut rest = text.chars().peekable();
        while let Some(c) = rest.next() {
            let is_escape = Some(c) == quote || (c == '\\' && self.dialect.escape);
            let escaped = rest.next_if(|&next| is_escape && (Some(next) == quote || next == '\\'));
            let is_line_end = escaped.is_none() && c == '\\' && self.delimiter() == SHEET_DELIMITER;
            plain.push(match rest.next_if(|_| is_line_end) {
                Some('r') => '\r',
                Some(_) => '\n',
                None => escaped.unwrap_or(c),
            });
        }
        plain
    }
}
