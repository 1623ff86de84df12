//! Guesses the separator and the quote, by which gives the best table at the start of a file.

use csv_nose::{Quote, Sniffer};
use datafusion::common::Result;

use super::layout::{Layout, is_remark};
use super::rows::{Dialect, Oddities, Row, Rows};
use crate::guesses::Guesses;
use crate::options::Options;
use crate::values::Look;
use crate::window::{Window, line_ends};

const USUAL: [u8; 4] = *b",;\t|";
/// These also occur inside values, so they must split every row alike and lay bare a typed column.
const UNUSUAL: [u8; 6] = *b"\x01\x1f^~: ";
const SAMPLE_ROWS: usize = 200;
const FEWEST_LINES: u64 = 32;
const MOST_SAMPLE_BYTES: usize = 16 << 20;

/// Leaves the window at the first line that the layout counts.
pub(super) fn guess(
    window: &mut Window,
    options: &Options,
    guesses: &mut Guesses,
) -> Result<(Dialect, Layout)> {
    window.advance_to(options.skip.unwrap_or(0).saturating_add(1))?;
    window.fill(64)?;
    let declared = declared(&window.text);
    if declared.is_some() {
        window.advance_to(window.line + 1)?;
    }
    while !window.has_ended
        && window.text.len() < MOST_SAMPLE_BYTES
        && line_ends(window.text.as_bytes()) < FEWEST_LINES
    {
        window.fill(2 * window.text.len() + 1)?;
    }

    let sample = Sample { window, options };
    let mut best = match options.delimiter.or(declared) {
        Some(delimiter) => sample.split_by(delimiter, options.quote.unwrap_or(Some(b'"'))),
        None => sample.best(guesses),
    };
    if let Some(single) = sample.with_single_quotes(&best) {
        guesses.warn("quote", "single quotes are taken to enclose fields".into());
        best = single;
    }
    if options.delimiter.is_none() && best.dialect.delimiter != b',' && best.layout.width > 1 {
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

/// Excel takes the separator from a first line such as `sep=;`.
fn declared(text: &str) -> Option<u8> {
    let line = text.split(['\r', '\n']).next()?.trim_matches('"');
    let (start, rest) = line.as_bytes().split_at_checked(4)?;
    let (&delimiter, padding) = rest.split_first()?;
    let is_padding = |byte: &u8| *byte == delimiter || b"\" ".contains(byte);
    (start.eq_ignore_ascii_case(b"sep=") && padding.iter().all(is_padding)).then_some(delimiter)
}

fn name(delimiter: u8) -> String {
    match delimiter {
        b'\t' => "tabs".into(),
        b' ' => "spaces".into(),
        other => format!("'{}'", other.escape_ascii()),
    }
}

struct Sample<'a, 'b> {
    window: &'a Window<'b>,
    options: &'a Options,
}

/// The sample as one dialect splits it.
struct Trial {
    dialect: Dialect,
    layout: Layout,
    /// The percentage of rows that fit the header.
    even: usize,
    /// The percentage of their cells that are numbers or dates.
    typed: usize,
    /// Whether there are quotes, and each closes a field.
    is_well_quoted: bool,
}

impl Sample<'_, '_> {
    fn best(&self, guesses: &mut Guesses) -> Trial {
        let quote = self.options.quote.unwrap_or(Some(b'"'));
        let trials = |delimiters: &[u8]| -> Vec<Trial> {
            let present = delimiters
                .iter()
                .filter(|delimiter| self.window.text.as_bytes().contains(delimiter));
            let trials = present.map(|&delimiter| self.split_by(delimiter, quote));
            trials.filter(|trial| trial.layout.width > 1).collect()
        };
        let mut usual = trials(&USUAL);
        // R parts fields by spaces, and any other separator then lies inside its quotes.
        if self.window.text.starts_with('"')
            && !usual.iter().any(|trial| trial.is_well_quoted)
            && let Some(spaced) = trials(b" ")
                .pop()
                .filter(|trial| trial.is_well_quoted && trial.even == 100)
        {
            return spaced;
        }

        let score = |trial: &Trial| (trial.even, trial.typed);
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

        // One column, in which commas may be decimal ones.
        let whole = self.split_by(b';', quote);
        if whole.typed > 90 && whole.even == 100 && whole.layout.width == 1 {
            return whole;
        }
        let is_convincing = |trial: &Trial| {
            trial.even == 100
                && trial.typed > 0
                && (trial.layout.header > 0 || trial.dialect.delimiter != b':')
        };
        let unusual = trials(&UNUSUAL).into_iter().find(is_convincing);
        unusual.unwrap_or_else(|| self.split_by(b',', quote))
    }

    /// An apostrophe may also start a word, so the sniffer must agree.
    fn with_single_quotes(&self, double: &Trial) -> Option<Trial> {
        if self.options.quote.is_some() || double.is_well_quoted || !self.window.text.contains('\'')
        {
            return None;
        }
        let single = self.split_by(double.dialect.delimiter, Some(b'\''));
        let is_better = single.is_well_quoted && single.even >= double.even;
        (is_better && self.sniff(Some(single.dialect.delimiter))?.quote == Quote::Some(b'\''))
            .then_some(single)
    }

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

    fn split_by(&self, delimiter: u8, quote: Option<u8>) -> Trial {
        let Self { window, options } = self;
        let dialect = Dialect {
            delimiter,
            quote,
            escape: options.escape.unwrap_or(false),
            comment: options.comment.flatten(),
            trim: options.trim.unwrap_or(true),
            keeps_empty_rows: options.empty_rows.unwrap_or(false),
        };
        let mut split = Rows::new(dialect);
        split.split(&window.text, window.line, window.has_ended);
        // Only the survey settles whether backslashes escape, but they must not spoil this trial.
        let Oddities {
            stray_quote,
            backslash_quote,
            ..
        } = split.oddities;
        if options.escape.is_none() && stray_quote.is_some() && backslash_quote.is_some() {
            let mut escaped = Rows::new(Dialect {
                escape: true,
                ..dialect
            });
            let unfinished = escaped.split(&window.text, window.line, window.has_ended);
            if escaped.oddities.stray_quote.is_none() && (unfinished.is_none() || !window.has_ended)
            {
                split = escaped;
            }
        }
        let rows: Vec<Row> = split.iter(&window.text).take(SAMPLE_ROWS).collect();
        let layout = Layout::guess(&rows, window.line, options);

        let table = rows.iter().filter(|row| row.line >= layout.line);
        // R's header is one name short.
        let is_header = |row: &Row| layout.header > 0 && row.line == layout.line;
        let even: Vec<&Row> = table
            .filter(|row| is_header(row) || layout.fits(row))
            .collect();
        let cells = even
            .iter()
            .skip(layout.header)
            .take(20)
            .flat_map(|row| row.iter());
        let looks: Vec<Look> = cells.map(|cell| Look::of(&cell)).collect();
        let typed = looks.iter().filter(|&&look| look == Look::Typed).count();
        let has_quotes = rows
            .iter()
            .any(|row| (0..row.len()).any(|place| row.is_quoted(place)));
        // Spaces must split all rows alike, and the words of a comment are no row.
        let is_prose = |row: &&Row| delimiter == b' ' && is_remark(row) && !layout.fits(row);
        let counted = rows.len() - rows.iter().filter(is_prose).count();
        Trial {
            even: 100 * even.len() / counted.max(1),
            typed: (100 * typed).div_ceil(looks.len().max(1)),
            is_well_quoted: has_quotes && split.oddities.stray_quote.is_none(),
            dialect,
            layout,
        }
    }
}
