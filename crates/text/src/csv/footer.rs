//! Tells totals and remarks at the end of a CSV file from its last rows of data.
//!
//! `suspects` picks the last rows that may be a footer, and `judge` compares each with the evidence
//! of the rows above it. A row is left out only on strong signs, and a doubtful row is kept with a
//! warning. For example:
//!
//! ```text
//! id,cost,city
//! 1,9.5,Malmö
//! 2,1200.25,Oslo
//! 3,-20,Genève       Data
//! Total,1189.75,     Totals: its label is a word in a column of numbers
//!
//! Source: us         Remark: a lone cell of words, after a blank line
//! ```
//!
//! But here the last row is only `PerhapsTotals`, as its label is in a column of text and 9 is not
//! the sum of 5 and 7:
//!
//! ```text
//! name,a
//! Shell,5
//! BP,7
//! Total,9
//! ```

use super::body::TableFrame;
use super::layout::is_comment;
use super::rows::Row;
use crate::values::{CellClass, TypeEvidence};

/// The most rows that a footer is guessed to have.
pub(super) const MAX_ROWS: usize = 32;

/// The words that label a row of totals, in lower case and in several languages.
const LABELS: [&str; 26] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "average",
    "mean",
    "overall",
    "totale",
    "totales",
    "totaal",
    "totalt",
    "totaux",
    "summe",
    "gesamt",
    "gesamtsumme",
    "gesamtergebnis",
    "insgesamt",
    "summa",
    "suma",
    "somme",
    "razem",
    "итого",
    "всего",
    "合计",
    "合計",
    "합계",
];

/// Returns whether some cell of `row` says `Total`, `Grand total:` or the like.
pub(super) fn has_label(row: &Row) -> bool {
    row.iter().filter(|cell| cell.len() < 32).any(|cell| {
        let cell = cell.to_lowercase();
        match cell
            .trim_end_matches(':')
            .split_whitespace()
            .collect::<Vec<_>>()[..]
        {
            [label] | [label, "general" | "général"] => LABELS.contains(&label),
            [_, label] => label.starts_with("total") && LABELS.contains(&label),
            _ => false,
        }
    })
}

/// Returns whether the first word of `cell` is a label or `All`. That is only a hint: it holds for
/// `Total cost` and `All cities`, but also for `Total Recall`.
fn starts_as_label(cell: &str) -> bool {
    let first = cell.split(' ').next().unwrap_or_default().to_lowercase();
    first == "all" || LABELS.contains(&first.as_str())
}

/// Returns whether the first cell of `row` is one of the two commonest labels. Unlike `has_label`,
/// this is quick enough to ask of every row.
#[inline]
pub(super) fn starts_with_total(row: &Row) -> bool {
    let first = row.get(0);
    ["total", "subtotal"]
        .iter()
        .any(|label| first.eq_ignore_ascii_case(label))
}

/// Returns how many of the last `rows` may be a footer, by their own looks: they are short, have
/// one value, or have a label. `judge` decides whether they are, from the rows above.
pub(super) fn suspects(rows: &[Row], frame: &TableFrame) -> usize {
    let is_suspect = |row: &&Row| row.len() < frame.width || row.filled() == 1 || has_label(row);
    let plain = rows
        .iter()
        .rev()
        .take(MAX_ROWS - 1)
        .take_while(is_suspect)
        .count();
    // One more row is suspect, since totals need not have a label.
    rows.len().min(plain + 1)
}

/// What a row near the end of a file is taken for.
#[derive(PartialEq)]
pub(super) enum FooterVerdict {
    /// The row is data, and is kept.
    Data,
    /// The row may be totals. It is kept, with a warning.
    PerhapsTotals,
    /// The row is totals, and is left out.
    Totals,
    /// The row is a remark, such as `(3 rows)` or `Source: us`, and is left out.
    Remark,
}

/// Decides what `row` is. `columns` hold the evidence of the `rows_above` rows of data above it,
/// and `is_below_footer` says that the row just above was judged to be totals or a remark.
pub(super) fn judge(
    row: &Row,
    columns: &[TypeEvidence],
    frame: &TableFrame,
    rows_above: u64,
    is_below_footer: bool,
) -> FooterVerdict {
    if row.get(0).starts_with("```") {
        return FooterVerdict::Remark;
    }
    if rows_above == 0 || frame.width < 2 {
        return FooterVerdict::Data;
    }
    let cells = || {
        columns
            .iter()
            .enumerate()
            .map(|(place, column)| (column, row.get(place)))
    };
    // Each number in the row is compared with the sum of its column. Agreement with a single row
    // above would only be a repeated value, and does not count.
    let sums: Vec<bool> = cells()
        .filter_map(|(column, cell)| column.adds_up_to(&cell))
        .collect();
    let agreeing = if rows_above > 1 {
        sums.iter().filter(|&&agrees| agrees).count()
    } else {
        0
    };
    let stands_out = cells().any(|(column, cell)| column.is_broken_by(&cell));

    // Total is also a company, so a label alone is not enough to leave a row out.
    if has_label(row) && !sums.is_empty() {
        let is_label_misplaced =
            cells().any(|(column, cell)| !cell.is_empty() && column.is_broken_by(&cell));
        let is_certain = is_label_misplaced
            || is_below_footer
            || (agreeing > 0 && (stands_out || 2 * agreeing > sums.len()));
        return if is_certain {
            FooterVerdict::Totals
        } else {
            FooterVerdict::PerhapsTotals
        };
    }
    // Without a label, every number in the row must be the sum of its column.
    if agreeing > 0 && agreeing == sums.len() {
        let is_hinted = row.iter().any(|cell| starts_as_label(&cell));
        if stands_out && (is_hinted || agreeing > 1) {
            return FooterVerdict::Totals;
        }
        // Below two rows, a sum says too little: the id 3 is the sum of the ids 1 and 2.
        if is_hinted || rows_above > 2 {
            return FooterVerdict::PerhapsTotals;
        }
    }

    // A remark starts with words and fills too few cells. It must also be set apart from the data
    // or be marked as a remark, or it could be a row that was cut short.
    let is_set_apart = row.is_after_gap || is_below_footer || columns[0].is_typed();
    let is_sparse =
        row.len() < frame.fewest || (row.filled() == 1 && (stands_out || columns[0].is_typed()));
    let is_prose = CellClass::of(&row.get(0)) == CellClass::Word;
    let is_marked = row.len() == 1
        && (is_comment(row) || row.get(0).contains(": ") || row.get(0).starts_with('('));
    if is_prose && is_sparse && (is_set_apart || is_marked) {
        FooterVerdict::Remark
    } else {
        FooterVerdict::Data
    }
}
