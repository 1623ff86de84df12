//! Guesses where the table starts in a CSV file, and whether it has a header.
//!
//! The guess first finds the *typical row*: the commonest number of fields, and the *typed*
//! columns, which hold numbers, dates or booleans. A header is then a row that has words in the
//! typed columns, and a title is whatever lies above the header. For example:
//!
//! ```text
//! 1  Offers for May      too few fields, and a header follows: a title, left out
//! 2
//! 3  id,cost,city        words in both typed columns: the header
//! 4  ,EUR,               a word in a typed column, and no value: units, which `header` finds
//! 5  1,9.5,Malmö         \
//! 6  2,1200.25,Oslo       | typical: 3 fields, of which the first two are typed
//! 7  3,-20,Genève        /
//! ```
//!
//! If no column is typed, a header looks like any row, and the first row is taken for it.

use std::collections::BTreeMap;

use super::header;
use super::rows::Row;
use crate::options::TextOptions;
use crate::values::CellClass;

/// The most rows that a title may have.
const TITLE_ROWS: usize = 100;

/// Where a file's table starts, and what its header says.
pub(super) struct Layout {
    /// The line in which the table starts, below any title.
    pub line: u64,
    /// The number of rows in the header, which is 0 for no header.
    pub header: usize,
    /// The name of each column. A name is empty where the file gives none.
    pub names: Vec<String>,
    /// The number of columns.
    pub width: usize,
    /// The least number of fields that a row may have. It is below `width` if the header ends in
    /// empty fields that the rows lack.
    pub fewest: usize,
    /// The greatest number of fields that a row may have. It is above `width` if the rows have more
    /// fields than the header, and those must be empty.
    pub most: usize,
    /// Whether any column is typed, so that a header can be told from a row.
    pub has_typed_column: bool,
    /// The guesses behind this layout: for each, whether it is doubtful, the setting that overrides
    /// it, and its text. They are reported only if this layout's dialect wins.
    pub guesses: Vec<(bool, &'static str, String)>,
}

impl Layout {
    /// Guesses the layout from `rows`, which are the first rows of a file from `line` on.
    pub fn guess(rows: &[Row], line: u64, options: &TextOptions) -> Self {
        let typical = TypicalRow::of(rows);
        let start = if options.skip.is_some() {
            0
        } else {
            let start = typical.title_rows(rows);
            let has_levels = |&top: &usize| header::has_levels(&rows[top..], &typical.typed);
            (0..start).find(has_levels).unwrap_or(start)
        };
        let (title, table) = rows.split_at(start);
        let mut layout = Self {
            line: table.first().map_or(line, |first| first.line),
            header: 0,
            names: Vec::new(),
            width: 0,
            fewest: 0,
            most: 0,
            has_typed_column: typical.typed.contains(&true),
            guesses: Vec::new(),
        };
        let Some((first, below)) = table.split_first() else {
            return layout;
        };

        if let Some(top) = title.first() {
            // Leaving out the title is doubtful if one of its lines could be a row: it has several
            // cells, or nothing shows that the table starts below it.
            let is_evident = first.is_after_gap || typical.is_header(first);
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
            .unwrap_or_else(|| typical.header_rows(table, &mut layout.guesses));
        layout.names = match layout.header {
            0 => vec![String::new(); first.len()],
            height => header::names(&table[..height.min(table.len())]),
        };
        if layout.header > 0
            && first.len() + 1 == typical.reach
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
        layout.fewest = named.max(typical.fields).min(layout.width);
        layout.most = layout.width.max(typical.fields);
        layout
    }

    /// Returns whether `row` has an allowed number of fields, and no value past the last column.
    pub fn fits(&self, row: &Row) -> bool {
        (self.fewest..=self.most).contains(&row.len()) && row.reach() <= self.width
    }
}

/// Decides whether the first field of the rows `below` a header that is one name short holds R's
/// row names. R writes no name above these, and by default they are quoted and count from 1:
///
/// ```text
/// "city" "cost"
/// "1" "Oslo" 9.5
/// "2" "Rome" NA
/// ```
///
/// Returns `None` if the rows do not look so, and otherwise whether the guess is doubtful.
fn has_row_names(header: &Row, below: &[Row]) -> Option<bool> {
    let are_quoted = (0..header.len()).all(|place| header.is_quoted(place))
        && below.iter().all(|row| row.is_quoted(0));
    let are_counted = (1..)
        .zip(below)
        .all(|(nth, row)| row.get(0).parse() == Ok(nth));
    // Between commas, one field too many is more likely due to a decimal comma. Between tabs it is
    // not, since values have no tabs.
    let is_likely = match header.delimiter() {
        b',' => are_quoted,
        b'\t' => are_quoted || below.iter().all(|row| row.len() > header.len()),
        _ => are_quoted || are_counted,
    };
    is_likely.then_some(!(are_quoted && are_counted))
}

/// Returns whether `row` starts with an unquoted `#`, or is a code fence of Markdown. Such a row
/// may still be data: see `is_evident_comment`.
pub(super) fn is_comment(row: &Row) -> bool {
    !row.is_quoted(0)
        && ["#", "```"]
            .iter()
            .any(|start| row.get(0).starts_with(start))
}

/// Returns whether `row` is a comment that has only one field, or a space after its `#`. If such a
/// row also has another number of fields than the table, it cannot be data that starts with `#`,
/// such as the colour in `#fff,1`.
pub(super) fn is_evident_comment(row: &Row) -> bool {
    let has_space = row.get(0).starts_with("# ") || (row.delimiter() == b' ' && row.get(0) == "#");
    is_comment(row) && (row.len() == 1 || has_space)
}

pub(super) fn is_year(text: &str) -> bool {
    text.len() == 4 && matches!(text.parse(), Ok(1800..2200))
}

/// What most rows of the sample are like.
struct TypicalRow {
    /// The commonest number of fields.
    fields: usize,
    /// The number of fields up to the last one that any row with `fields` fields fills.
    reach: usize,
    /// For each of the first `reach` fields, whether it holds numbers, dates or booleans.
    typed: Vec<bool>,
}

impl TypicalRow {
    fn of(rows: &[Row]) -> Self {
        // Counting fields instead of rows lets a short table outweigh a long title.
        let mut weights = BTreeMap::new();
        for row in rows {
            let is_ignored = is_evident_comment(row);
            *weights.entry(row.len()).or_insert(0) += if is_ignored { 0 } else { row.len() };
        }
        let fields = weights
            .into_iter()
            .max_by_key(|&(_, weight)| weight)
            .map_or(0, |(fields, _)| fields);
        let usual: Vec<&Row> = rows.iter().filter(|row| row.len() == fields).collect();
        let reach = usual.iter().map(|row| row.reach()).max().unwrap_or(0);

        // Types are judged from the lower half of the rows, which is clear of the title and the
        // header.
        let lower = &usual[usual.len() / 2..];
        let is_typed = |place| {
            let classes: Vec<CellClass> = lower
                .iter()
                .take(20)
                .map(|row| CellClass::of(&row.get(place)))
                .collect();
            let count = |class| classes.iter().filter(|&&other| other == class).count();
            count(CellClass::Typed) >= count(CellClass::Word).max(1)
        };
        Self {
            fields,
            reach,
            typed: (0..reach).map(is_typed).collect(),
        }
    }

    /// Returns the index and the class of each cell that `row` has in a typed column.
    fn in_typed(&self, row: &Row) -> impl Iterator<Item = (usize, CellClass)> {
        let places = (0..self.reach).filter(|&place| self.typed[place]);
        places.map(|place| (place, CellClass::of(&row.get(place))))
    }

    /// Returns whether `row` has a word in some typed column, which a row of data would not.
    fn has_word_over_typed(&self, row: &Row) -> bool {
        self.in_typed(row)
            .any(|(_, class)| class == CellClass::Word)
    }

    /// Returns whether `row` is evidently a header: it names every typed column, except perhaps the
    /// first column, which pandas leaves unnamed. A year counts as a name beside a word.
    fn is_header(&self, row: &Row) -> bool {
        let is_name = |(place, class)| match class {
            CellClass::Word => true,
            CellClass::Typed => is_year(&row.get(place)),
            CellClass::Empty | CellClass::Missing => place == 0,
        };
        row.len() >= self.reach && self.has_word_over_typed(row) && self.in_typed(row).all(is_name)
    }

    /// Returns whether `row` is evidently data: more than half of its cells are filled, and the
    /// typed columns have a value and no word.
    fn is_data(&self, row: &Row) -> bool {
        let has_value = self
            .in_typed(row)
            .any(|(_, class)| class == CellClass::Typed);
        row.len() >= self.reach
            && 2 * row.filled() > self.reach
            && has_value
            && !self.has_word_over_typed(row)
    }

    /// Returns the number of `rows` that lie above the table.
    fn title_rows(&self, rows: &[Row]) -> usize {
        // A blank line sets a row off only if the next row has none above it, since in some files
        // every row follows a blank line.
        let is_set_off = |at: usize| {
            rows[at].is_after_gap && rows.get(at + 1).is_none_or(|next| !next.is_after_gap)
        };

        // `start` is the best candidate for the header so far. A later row replaces it only if that
        // row is evidently a header, and the candidate falls short of one. The search ends at the
        // first row of data.
        let mut start = 0;
        for (at, row) in rows.iter().enumerate().take(TITLE_ROWS).skip(1) {
            let above = &rows[start];
            if self.is_data(row) && above.len() >= self.reach && (self.is_header(above) || at > 2) {
                break;
            }
            let has_holes = (1..self.reach).any(|place| above.get(place).is_empty());
            let falls_short = above.len() < self.reach
                || (has_holes && above.filled() < row.filled())
                || is_evident_comment(above)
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

        // No evident header lies below the first row. So only three sorts of title are left out:
        // comments, sparse rows that a blank line sets off, and a title that a spreadsheet padded
        // with separators, such as `Cities,,`.
        let is_padded = |row: &Row| {
            self.reach > 2 && row.reach() == 1 && CellClass::of(&row.get(0)) == CellClass::Word
        };
        let is_sparse = |row: &Row| {
            row.len() < self.reach
                || is_padded(row)
                || (row.len() != self.fields && is_evident_comment(row))
        };
        let (title, table) = rows.split_at(rows.iter().take_while(|row| is_sparse(row)).count());
        let Some(next) = table.first() else { return 0 };
        let is_title = is_set_off(title.len())
            || title.iter().all(is_comment)
            || (title.iter().all(|row| row.len() == self.fields) && next.filled() == self.reach);
        if is_title { title.len() } else { 0 }
    }

    /// Returns the number of rows in the header of `table`, which must have a row. That is 0 if
    /// the first row is data. Above rows such as `NO,5,6`:
    ///
    /// | First row | Is taken for |
    /// |---|---|
    /// | `land,cost,gain` | The header |
    /// | `land,2022,2023` | The header, with a warning: the numbers look like years |
    /// | `,0,1` | The header, with a warning: pandas numbers unnamed columns so |
    /// | `0 1 2` | A row, with a warning: see `is_point` |
    /// | `SE,7,8` | A row, with a warning: whole numbers could be names |
    /// | `SE,7.5,8` | A row |
    fn header_rows(&self, table: &[Row], guesses: &mut Vec<(bool, &'static str, String)>) -> usize {
        let (first, below) = (&table[0], &table[1..]);
        let mut say = |is_doubtful, text: &str| {
            guesses.push((
                is_doubtful,
                "header",
                format!("line {}, {}, is taken {text}", first.line, first.shown()),
            ));
        };
        let values: Vec<_> = first
            .iter()
            .filter(|cell| CellClass::of(cell) == CellClass::Typed)
            .collect();
        let are_years =
            values.iter().all(|cell| is_year(cell)) && values.is_sorted_by(|a, b| a != b);
        let are_places = values.len() > 1
            && values
                .iter()
                .enumerate()
                .all(|(place, cell)| *cell == place.to_string());

        let are_names =
            (are_years && values.len() > 1) || (are_places && values.len() == first.filled());

        if self.has_word_over_typed(first) || values.is_empty() {
            // Where no column is typed, a name that recurs in its column hints at a row of data.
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
        } else if are_names && !is_point(first, below) {
            say(true, "for the header, though it may be a row");
        } else {
            // A name may be a whole number, but is hardly a fraction or a date.
            let is_doubtful = are_names
                || (values.len() < first.len()
                    && values.iter().all(|cell| cell.parse::<u64>().is_ok()));
            say(
                is_doubtful,
                "for a row, so the columns are named column_1, column_2 and so on",
            );
            return 0;
        }

        let height = header::height(table, &self.typed);
        if height > 1 {
            let (second, last) = (&table[1], &table[height - 1]);
            let rest = match height {
                2 => String::new(),
                _ => format!(", as is all down to line {}", last.line),
            };
            let text = format!(
                "line {}, {}, is taken for units or another part of the header{rest}",
                second.line,
                second.shown()
            );
            guesses.push((true, "header", text));
        }
        height
    }
}

/// Returns whether `first`, whose numbers look like names, is more likely a point like those
/// `below` it. Solvers write points between spaces without a header, and a front that is scaled to
/// the unit square starts at (0, 1).
fn is_point(first: &Row, below: &[Row]) -> bool {
    let numbers = |row: &Row| -> Option<Vec<f64>> {
        let numbers = row.iter().map(|cell| cell.replace(',', ".").parse().ok());
        numbers.take(row.reach()).collect()
    };
    let points: Option<Vec<_>> = std::iter::once(first).chain(below).map(numbers).collect();
    points.is_some_and(|points| {
        let is_in_square = |point: &Vec<f64>| point.iter().all(|x| (0.0..=1.0).contains(x));
        let is_front = points.len() > 2
            && points.iter().all(is_in_square)
            && points.is_sorted_by(|a, b| a.first() <= b.first());
        points.iter().all(|point| point.len() == first.reach())
            && (first.delimiter() == b' ' || is_front)
    })
}
