//! Guesses the separator and the quote of a CSV file.
//!
//! The start of the file is split by each separator that occurs in it, and the separator that gives
//! the best table wins. A table is better if more of its rows fit the header, and then if more of
//! its cells are numbers or dates. For example:
//!
//! ```text
//! the file        split at ','       split at ';'
//! cost, net;n     cost | net;n       cost, net | n
//! 1,5;3           1    | 5;3         1,5       | 3
//! 2,5;4           2    | 5;4         2,5       | 4
//!
//! rows that fit   100%               100%
//! typed cells     50%                100%             so the separator is ';'
//! ```
//!
//! The sniffer of the `csv-nose` crate only breaks ties, and confirms single quotes.

use csv_nose::{Quote, Sniffer};
use datafusion::common::Result;

use super::layout::{Layout, is_evident_comment};
use super::rows::{Dialect, Oddities, Row, RowSplitter};
use crate::guesses::Guesses;
use crate::options::TextOptions;
use crate::values::CellClass;
use crate::window::{TextWindow, line_ends};

/// The separators that are tried first.
const USUAL_DELIMITERS: [u8; 4] = *b",;\t|";
/// The separators that are tried if no usual one splits the file. These also occur inside values,
/// so one is taken only if it splits every row alike and yields some numbers or dates.
const UNUSUAL_DELIMITERS: [u8; 6] = *b"\x01\x1f^~: ";
/// The most rows by which a dialect is judged.
const SAMPLE_ROWS: usize = 200;
/// The sample grows until it has this many lines, or reaches `MAX_SAMPLE_BYTES`.
const MIN_SAMPLE_LINES: u64 = 32;
const MAX_SAMPLE_BYTES: usize = 16 << 20;

/// Guesses the dialect and the layout from the start of a file. Leaves `window` at the first line
/// of the sample, which is below the lines of the setting `skip` and below any `sep=` line.
pub(super) fn guess(
    window: &mut TextWindow,
    options: &TextOptions,
    guesses: &mut Guesses,
) -> Result<(Dialect, Layout)> {
    window.advance_to(options.skip.unwrap_or(0).saturating_add(1))?;
    window.fill(64)?;
    let declared = declared(&window.text);
    if declared.is_some() {
        window.advance_to(window.line + 1)?;
    }
    while !window.has_ended
        && window.text.len() < MAX_SAMPLE_BYTES
        && line_ends(window.text.as_bytes()) < MIN_SAMPLE_LINES
    {
        window.fill(2 * window.text.len() + 1)?;
    }

    let sample = DialectSample { window, options };
    let mut best = match options.delimiter.or(declared) {
        Some(delimiter) => sample.split_by(delimiter, options.quote.unwrap_or(Some(b'"'))),
        None => sample.best(guesses),
    };
    if let Some(single) = sample.with_single_quotes(&best) {
        guesses.warn("quote", "single quotes are taken to enclose fields".into());
        best = single;
    }
    if options.delimiter.is_none() && best.dialect.delimiter != b',' && best.layout.width > 1 {
        // Spaces and colons may well be parts of the values in a single column.
        let is_doubtful = declared.is_none()
            && !best.is_well_quoted
            && matches!(best.dialect.delimiter, b' ' | b':');
        guesses.add(
            is_doubtful,
            "delimiter",
            format!("fields are separated by {}", name(best.dialect.delimiter)),
        );
    }
    Ok((best.dialect, best.layout))
}

/// Returns the separator that a first line such as `sep=;` declares, as Excel reads it.
fn declared(text: &str) -> Option<u8> {
    let line = text.split(['\r', '\n']).next()?.trim_matches('"');
    let (start, rest) = line.as_bytes().split_at_checked(4)?;
    let (&delimiter, padding) = rest.split_first()?;
    let is_padding = |byte: &u8| *byte == delimiter || b"\" ".contains(byte);
    (start.eq_ignore_ascii_case(b"sep=") && padding.iter().all(is_padding)).then_some(delimiter)
}

/// Returns a separator's name for messages.
fn name(delimiter: u8) -> String {
    match delimiter {
        b'\t' => "tabs".into(),
        b' ' => "spaces".into(),
        other => format!("'{}'", other.escape_ascii()),
    }
}

/// The start of a file, on which dialects are tried.
struct DialectSample<'a, 'b> {
    window: &'a TextWindow<'b>,
    options: &'a TextOptions,
}

/// The table that one dialect makes of the sample, and its scores.
struct DialectTrial {
    dialect: Dialect,
    layout: Layout,
    /// The percentage of rows that fit the header.
    even: usize,
    /// The percentage of cells that are numbers, dates or booleans, in the first rows of data that
    /// fit the header.
    typed: usize,
    /// Whether some field is quoted, and no field has a stray quote.
    is_well_quoted: bool,
}

impl DialectSample<'_, '_> {
    /// Returns the trial of the best separator. If none splits the file convincingly, the file has
    /// one column.
    fn best(&self, guesses: &mut Guesses) -> DialectTrial {
        let quote = self.options.quote.unwrap_or(Some(b'"'));
        let trials = |delimiters: &[u8]| -> Vec<DialectTrial> {
            let present = delimiters
                .iter()
                .filter(|delimiter| self.window.text.as_bytes().contains(delimiter));
            let trials = present.map(|&delimiter| self.split_by(delimiter, quote));
            trials.filter(|trial| trial.layout.width > 1).collect()
        };
        let mut usual = trials(&USUAL_DELIMITERS);
        // R separates quoted fields by spaces. A usual separator then lies only inside quotes, as
        // in `"Mazda, RX4" 21 6`, and splitting at it breaks them.
        if self.window.text.starts_with('"')
            && !usual.iter().any(|trial| trial.is_well_quoted)
            && let Some(spaced) = trials(b" ")
                .pop()
                .filter(|trial| trial.is_well_quoted && trial.even == 100)
        {
            return spaced;
        }

        let score = |trial: &DialectTrial| (trial.even, trial.typed);
        let top = usual.iter().map(score).max();
        usual.retain(|trial| Some(score(trial)) == top);
        if usual.len() > 1 {
            let sniffed = self.sniff(None).map(|dialect| dialect.delimiter);
            let chosen = usual
                .iter()
                .position(|trial| Some(trial.dialect.delimiter) == sniffed);
            usual.swap(0, chosen.unwrap_or(0));
            let [taken, other] = [0, 1].map(|place| name(usual[place].dialect.delimiter));
            guesses.warn(
                "delimiter",
                format!("fields are split at {taken}, though {other} would fit as well"),
            );
        }
        if let Some(best) = usual.into_iter().next() {
            return best;
        }

        // The file may be one column of numbers, whose commas are decimal ones. A split at
        // semicolons leaves those numbers whole.
        let whole = self.split_by(b';', quote);
        if whole.typed > 90 && whole.even == 100 && whole.layout.width == 1 {
            return whole;
        }
        // Colons also need a header, or a column of times such as `10:20` would be split.
        let is_convincing = |trial: &DialectTrial| {
            trial.even == 100
                && trial.typed > 0
                && (trial.layout.header > 0 || trial.dialect.delimiter != b':')
        };
        let unusual = trials(&UNUSUAL_DELIMITERS).into_iter().find(is_convincing);
        unusual.unwrap_or_else(|| self.split_by(b',', quote))
    }

    /// Returns a trial with single quotes, if they fit the file better than the double quotes of
    /// `double`. An apostrophe may also start a word, so the sniffer must agree.
    fn with_single_quotes(&self, double: &DialectTrial) -> Option<DialectTrial> {
        if self.options.quote.is_some() || double.is_well_quoted || !self.window.text.contains('\'')
        {
            return None;
        }
        let single = self.split_by(double.dialect.delimiter, Some(b'\''));
        let is_better = single.is_well_quoted && single.even >= double.even;
        (is_better && self.sniff(Some(single.dialect.delimiter))?.quote == Quote::Some(b'\''))
            .then_some(single)
    }

    /// Asks `csv-nose` for the sample's dialect, with `delimiter` fixed if it is given.
    fn sniff(&self, delimiter: Option<u8>) -> Option<csv_nose::Dialect> {
        let mut sniffer = Sniffer::new();
        if let Some(delimiter) = delimiter {
            sniffer.delimiter(delimiter);
        }
        sniffer
            .sniff_bytes(self.window.text.as_bytes())
            .ok()
            .map(|found| found.dialect)
    }

    /// Splits the sample by one separator and quote, guesses the layout, and scores the table.
    fn split_by(&self, delimiter: u8, quote: Option<u8>) -> DialectTrial {
        let Self { window, options } = self;
        let dialect = Dialect {
            delimiter,
            quote,
            escape: options.escape.unwrap_or(false),
            comment: options.comment.flatten(),
            trim: options.trim.unwrap_or(true),
            keeps_empty_rows: options.empty_rows.unwrap_or(false),
        };
        let mut splitter = RowSplitter::new(dialect);
        splitter.split(&window.text, window.line, window.has_ended);
        // Only the survey decides whether backslashes escape quotes. But escapes that are misread
        // as stray quotes must not spoil this trial's scores.
        let Oddities {
            stray_quote,
            backslash_quote,
            ..
        } = splitter.oddities;
        if options.escape.is_none() && stray_quote.is_some() && backslash_quote.is_some() {
            let mut escaped = RowSplitter::new(Dialect {
                escape: true,
                ..dialect
            });
            let unfinished = escaped.split(&window.text, window.line, window.has_ended);
            if escaped.oddities.stray_quote.is_none() && (unfinished.is_none() || !window.has_ended)
            {
                splitter = escaped;
            }
        }
        let rows: Vec<Row> = splitter.iter(&window.text).take(SAMPLE_ROWS).collect();
        let layout = Layout::guess(&rows, window.line, options);

        let table = rows.iter().filter(|row| row.line >= layout.line);
        // The header always counts as fitting, since R writes one that is one name short.
        let is_header = |row: &Row| layout.header > 0 && row.line == layout.line;
        let even: Vec<&Row> = table
            .filter(|row| is_header(row) || layout.fits(row))
            .collect();
        let cells = even
            .iter()
            .skip(layout.header)
            .take(20)
            .flat_map(|row| row.iter());
        let classes: Vec<CellClass> = cells.map(|cell| CellClass::of(&cell)).collect();
        let typed = classes
            .iter()
            .filter(|&&class| class == CellClass::Typed)
            .count();
        let has_quotes = rows
            .iter()
            .any(|row| (0..row.len()).any(|place| row.is_quoted(place)));
        // A space must split all rows alike to be the separator. The words of a comment are not a
        // row, and so do not count against it.
        let is_prose =
            |row: &&Row| delimiter == b' ' && is_evident_comment(row) && !layout.fits(row);
        let counted = rows.len() - rows.iter().filter(is_prose).count();
        DialectTrial {
            even: 100 * even.len() / counted.max(1),
            typed: (100 * typed).div_ceil(classes.len().max(1)),
            is_well_quoted: has_quotes && splitter.oddities.stray_quote.is_none(),
            dialect,
            layout,
        }
    }
}
