//! Tells totals and remarks at the end of a file from its last rows of data.

use super::body::Frame;
use super::layout::is_comment;
use super::rows::Row;
use crate::values::{Evidence, Look};

/// The most rows that a footer is guessed to have.
pub(super) const MOST_ROWS: usize = 32;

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

/// Whether a cell says `Total`, `Grand total:` or the like.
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

/// Such as `Total cost` and `All cities`, but also `Total Recall`.
fn starts_as_label(cell: &str) -> bool {
    let first = cell.split(' ').next().unwrap_or_default().to_lowercase();
    first == "all" || LABELS.contains(&first.as_str())
}

/// The commonest labels, quickly enough to ask of every row.
#[inline]
pub(super) fn starts_with_total(row: &Row) -> bool {
    let first = row.get(0);
    ["total", "subtotal"]
        .iter()
        .any(|label| first.eq_ignore_ascii_case(label))
}

/// How many of the last rows may be a footer. It takes the rows above to tell whether they are.
pub(super) fn suspects(rows: &[Row], frame: &Frame) -> usize {
    let is_suspect = |row: &&Row| row.len() < frame.width || row.filled() == 1 || has_label(row);
    let plain = rows
        .iter()
        .rev()
        .take(MOST_ROWS - 1)
        .take_while(is_suspect)
        .count();
    // Totals need not have a label.
    rows.len().min(plain + 1)
}

#[derive(PartialEq)]
pub(super) enum Verdict {
    Data,
    /// Kept, with a warning.
    PerhapsTotals,
    Totals,
    Guess,
}

/// `columns` hold the rows above. `is_below_footer` if the row above is not data.
pub(super) fn judge(
    row: &Row,
    columns: &[Evidence],
    frame: &Frame,
    rows_above: u64,
    is_below_footer: bool,
) -> Verdict {
    if row.get(0).starts_with("```") {
        return Verdict::Guess;
    }
    if rows_above == 0 || frame.width < 2 {
        return Verdict::Data;
    }
    let cells = || {
        columns
            .iter()
            .enumerate()
            .map(|(place, column)| (column, row.get(place)))
    };
    let sums: Vec<bool> = cells()
        .filter_map(|(column, cell)| column.adds_up_to(&cell))
        .collect();
    let agreeing = if rows_above > 1 {
        sums.iter().filter(|&&agrees| agrees).count()
    } else {
        0
    };
    let stands_out = cells().any(|(column, cell)| column.is_broken_by(&cell));

    // Total is also a company, so a label alone is not enough.
    if has_label(row) && !sums.is_empty() {
        let is_label_misplaced =
            cells().any(|(column, cell)| !cell.is_empty() && column.is_broken_by(&cell));
        let is_certain = is_label_misplaced
            || is_below_footer
            || (agreeing > 0 && (stands_out || 2 * agreeing > sums.len()));
        return if is_certain {
            Verdict::Totals
        } else {
            Verdict::PerhapsTotals
        };
    }
    if agreeing > 0 && agreeing == sums.len() {
        let is_hinted = row.iter().any(|cell| starts_as_label(&cell));
        if stands_out && (is_hinted || agreeing > 1) {
            return Verdict::Totals;
        }
        // Any third id is the sum of the first two.
        if is_hinted || rows_above > 2 {
            return Verdict::PerhapsTotals;
        }
    }

    let is_set_apart = row.is_after_gap || is_below_footer || columns[0].is_typed();
    let is_sparse =
        row.len() < frame.fewest || (row.filled() == 1 && (stands_out || columns[0].is_typed()));
    let is_prose = Look::of(&row.get(0)) == Look::Word;
    let is_marked = row.len() == 1
        && (is_comment(row) || row.get(0).contains(": ") || row.get(0).starts_with('('));
    if is_prose && is_sparse && (is_set_apart || is_marked) {
        Verdict::Guess
    } else {
        Verdict::Data
    }
}
