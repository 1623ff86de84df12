//! Guesses where the table starts in a file, and whether it has a header.

use std::collections::BTreeMap;

use super::rows::Row;
use crate::options::Options;
use crate::values::Look;

/// The most rows that a title may have.
const TITLE_ROWS: usize = 100;

pub(super) struct Layout {
    /// The line that the table starts in.
    pub line: u64,
    /// The rows of the header. The first has the names.
    pub header: usize,
    /// One for each column, and empty where the file has none.
    pub names: Vec<String>,
    pub width: usize,
    /// How many fields a row may have. They differ from the width by empty ones at the end.
    pub fewest: usize,
    pub most: usize,
    /// Whether any column is of numbers or dates, so that a header can be told from a row.
    pub has_typed_column: bool,
    /// Whether a guess is doubtful, the setting for it, and what to say.
    pub guesses: Vec<(bool, &'static str, String)>,
}

impl Layout {
    /// `rows` are the first of a file from `line` on.
    pub fn guess(rows: &[Row], line: u64, options: &Options) -> Self {
        let shape = Shape::of(rows);
        let start = if options.skip.is_some() {
            0
        } else {
            shape.title_rows(rows)
        };
        let (title, table) = rows.split_at(start);
        let mut layout = Self {
            line: table.first().map_or(line, |first| first.line),
            header: 0,
            names: Vec::new(),
            width: 0,
            fewest: 0,
            most: 0,
            has_typed_column: shape.typed.contains(&true),
            guesses: Vec::new(),
        };
        let Some((first, below)) = table.split_first() else {
            return layout;
        };

        if let Some(top) = title.first() {
            let is_evident = first.is_after_gap || shape.is_header(first);
            let is_doubtful = title
                .iter()
                .any(|row| (row.filled() > 1 || !is_evident) && !is_comment(row));
            let text = format!(
                "the table starts in line {}, and {} above it is left out",
                layout.line,
                top.shown()
            );
            layout.guesses.push((is_doubtful, "skip", text));
        }
        layout.header = options
            .header
            .unwrap_or_else(|| shape.header_rows(first, below, &mut layout.guesses));
        layout.names = match layout.header {
            0 => vec![String::new(); first.len()],
            _ => first.iter().map(|name| name.trim().to_owned()).collect(),
        };
        if layout.header > 0
            && first.len() + 1 == shape.reach
            && let Some(is_doubtful) = has_row_names(first, below)
        {
            layout.names.insert(0, String::new());
            let text = "the header is one name short, so the first column is taken to have none";
            layout.guesses.push((is_doubtful, "header", text.into()));
        }

        layout.width = layout.names.len();
        let named = layout
            .names
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |last| last + 1);
        layout.fewest = named.max(shape.fields).min(layout.width);
        layout.most = layout.width.max(shape.fields);
        layout
    }

    pub fn fits(&self, row: &Row) -> bool {
        (self.fewest..=self.most).contains(&row.len()) && row.reach() <= self.width
    }
}

/// R writes no name above the names of its rows, which by default are quoted, and count from 1.
/// `None` if the rows do not look so, and otherwise whether there is doubt.
fn has_row_names(header: &Row, below: &[Row]) -> Option<bool> {
    let are_quoted = (0..header.len()).all(|place| header.is_quoted(place))
        && below.iter().all(|row| row.is_quoted(0));
    let are_counted = (1..)
        .zip(below)
        .all(|(nth, row)| row.get(0).parse() == Ok(nth));
    // Between commas, one field too many is more likely a decimal comma. No value has a tab.
    let is_likely = match header.delimiter() {
        b',' => are_quoted,
        b'\t' => are_quoted || below.iter().all(|row| row.len() > header.len()),
        _ => are_quoted || are_counted,
    };
    is_likely.then_some(!(are_quoted && are_counted))
}

pub(super) fn is_comment(row: &Row) -> bool {
    !row.is_quoted(0)
        && ["#", "```"]
            .iter()
            .any(|start| row.get(0).starts_with(start))
}

/// A comment that cannot be a row of data that starts with #, such as a colour, if it has another
/// number of fields.
pub(super) fn is_remark(row: &Row) -> bool {
    let has_space = row.get(0).starts_with("# ") || (row.delimiter() == b' ' && row.get(0) == "#");
    is_comment(row) && (row.len() == 1 || has_space)
}

fn is_year(text: &str) -> bool {
    text.len() == 4 && matches!(text.parse(), Ok(1800..2200))
}

/// What most rows are like.
struct Shape {
    fields: usize,
    /// The fields up to the last that any of them fills.
    reach: usize,
    /// For each of those, whether it holds numbers or dates.
    typed: Vec<bool>,
}

impl Shape {
    fn of(rows: &[Row]) -> Self {
        // Counting fields instead of rows lets a short table outweigh a long title.
        let mut weights = BTreeMap::new();
        for row in rows {
            let is_light = is_remark(row);
            *weights.entry(row.len()).or_insert(0) += if is_light { 0 } else { row.len() };
        }
        let fields = weights
            .into_iter()
            .max_by_key(|&(_, weight)| weight)
            .map_or(0, |(fields, _)| fields);
        let usual: Vec<&Row> = rows.iter().filter(|row| row.len() == fields).collect();
        let reach = usual.iter().map(|row| row.reach()).max().unwrap_or(0);

        let lower = &usual[usual.len() / 2..];
        let is_typed = |place| {
            let looks: Vec<Look> = lower
                .iter()
                .take(20)
                .map(|row| Look::of(&row.get(place)))
                .collect();
            let count = |look| looks.iter().filter(|&&other| other == look).count();
            count(Look::Typed) >= count(Look::Word).max(1)
        };
        Self {
            fields,
            reach,
            typed: (0..reach).map(is_typed).collect(),
        }
    }

    /// The row's cells in the typed columns, with their places.
    fn in_typed(&self, row: &Row) -> impl Iterator<Item = (usize, Look)> {
        let places = (0..self.reach).filter(|&place| self.typed[place]);
        places.map(|place| (place, Look::of(&row.get(place))))
    }

    fn has_word_over_typed(&self, row: &Row) -> bool {
        self.in_typed(row).any(|(_, look)| look == Look::Word)
    }

    /// Whether it names every typed column, but perhaps the first, which pandas leaves unnamed.
    fn is_header(&self, row: &Row) -> bool {
        let is_name = |(place, look)| match look {
            Look::Word => true,
            Look::Typed => is_year(&row.get(place)),
            Look::Empty | Look::Missing => place == 0,
        };
        row.len() >= self.reach && self.has_word_over_typed(row) && self.in_typed(row).all(is_name)
    }

    fn is_data(&self, row: &Row) -> bool {
        let has_value = self.in_typed(row).any(|(_, look)| look == Look::Typed);
        row.len() >= self.reach
            && 2 * row.filled() > self.reach
            && has_value
            && !self.has_word_over_typed(row)
    }

    fn title_rows(&self, rows: &[Row]) -> usize {
        // In some files every row follows a blank line.
        let is_set_off = |at: usize| {
            rows[at].is_after_gap && rows.get(at + 1).is_none_or(|next| !next.is_after_gap)
        };

        // A header below the first row must be evident, and the row it replaces must fall short.
        let mut start = 0;
        for (at, row) in rows.iter().enumerate().take(TITLE_ROWS).skip(1) {
            let above = &rows[start];
            if self.is_data(row) && above.len() >= self.reach && (self.is_header(above) || at > 2) {
                break;
            }
            let has_holes = (1..self.reach).any(|place| above.get(place).is_empty());
            let falls_short = above.len() < self.reach
                || (has_holes && above.filled() < row.filled())
                || is_remark(above)
                || (is_comment(above) && above.filled() == 1)
                || above.get(0).ends_with(':')
                || (is_set_off(at) && !above.iter().eq(row.iter()));
            if falls_short && self.is_header(row) {
                start = at;
            } else if self.is_data(row) {
                break;
            }
        }
        if start > 0 {
            return start;
        }

        // Without one, only comments go, sparse rows that a blank line sets off, and a padded title.
        let is_padded =
            |row: &Row| self.reach > 2 && row.reach() == 1 && Look::of(&row.get(0)) == Look::Word;
        let is_sparse = |row: &Row| {
            row.len() < self.reach || is_padded(row) || (row.len() != self.fields && is_remark(row))
        };
        let (title, table) = rows.split_at(rows.iter().take_while(|row| is_sparse(row)).count());
        let Some(next) = table.first() else { return 0 };
        let is_title = is_set_off(title.len())
            || title.iter().all(is_comment)
            || (title.iter().all(|row| row.len() == self.fields) && next.filled() == self.reach);
        if is_title { title.len() } else { 0 }
    }

    fn header_rows(
        &self,
        first: &Row,
        below: &[Row],
        guesses: &mut Vec<(bool, &'static str, String)>,
    ) -> usize {
        let mut say = |is_doubtful, text: &str| {
            guesses.push((
                is_doubtful,
                "header",
                format!("line {}, {}, is taken {text}", first.line, first.shown()),
            ));
        };
        let values: Vec<_> = first
            .iter()
            .filter(|cell| Look::of(cell) == Look::Typed)
            .collect();
        let are_years =
            values.iter().all(|cell| is_year(cell)) && values.is_sorted_by(|a, b| a != b);
        let are_places = values.len() > 1
            && values
                .iter()
                .enumerate()
                .all(|(place, cell)| *cell == place.to_string());

        if self.has_word_over_typed(first) || values.is_empty() {
            let is_repeated = |place| {
                below
                    .iter()
                    .any(|row| !row.get(place).is_empty() && row.get(place) == first.get(place))
            };
            if !are_years || (!self.typed.contains(&true) && (0..first.len()).any(is_repeated)) {
                say(true, "for the header, though it may be a row");
            } else if !self.typed.contains(&true) && !below.is_empty() {
                say(false, "for the header");
            }
        } else if (are_years && values.len() > 1) || (are_places && values.len() == first.filled())
        {
            say(true, "for the header, though it may be a row");
        } else {
            // A name may be a whole number, but is hardly a fraction or a date.
            let is_doubtful =
                values.len() < first.len() && values.iter().all(|cell| cell.parse::<u64>().is_ok());
            say(
                is_doubtful,
                "for a row, so the columns are named column_1, column_2 and so on",
            );
            return 0;
        }

        let Some(units) = below
            .first()
            .filter(|second| below.len() > 1 && self.is_units(second, first))
        else {
            return 1;
        };
        guesses.push((
            true,
            "header",
            format!(
                "line {}, {}, is taken for units or the like, and left out",
                units.line,
                units.shown()
            ),
        ));
        2
    }

    /// Words above numbers, and nothing that could be a value above text. Or a rule of dashes.
    fn is_units(&self, row: &Row, header: &Row) -> bool {
        let is_no_value =
            |(place, cell): (usize, &str)| match (self.typed.get(place), Look::of(cell)) {
                (_, Look::Typed) => false,
                (Some(true), _) | (_, Look::Empty | Look::Missing) => true,
                _ => cell.starts_with(['(', '[']),
            };
        let cells: Vec<_> = row.iter().collect();
        let is_rule = cells
            .iter()
            .all(|cell| cell.chars().all(|c| "-+=: ".contains(c)))
            && cells.iter().any(|cell| cell.contains("---"));
        let are_units = self.reach > 1
            && row.len() >= self.reach
            && self.has_word_over_typed(row)
            && cells.iter().map(AsRef::as_ref).enumerate().all(is_no_value)
            && !row.iter().eq(header.iter());
        is_rule || are_units
    }
}
