//! Fits a result to the width of a terminal: chooses the columns, their widths and the layout.
//!
//! The usual layout is a table. The other, for rows that are too wide, shows each row as a record
//! with a line for each column:
//!
//! ```text
//! table                   records
//! │ price │ city │        │ price │ 80   │
//! │    80 │ Oslo │        │ city  │ Oslo │
//! ```

use super::column::{Cell, TextColumn};
use super::table_box::{MARGIN, Overflow, TableBox};

/// The lines of a drawn result, and what they leave out.
pub(super) struct Drawing {
    pub lines: Vec<String>,
    /// The number of the result's columns that are drawn.
    pub columns: usize,
    /// Whether any value or name was cut short.
    pub is_cut: bool,
}

/// Draws as much of `columns` as fits in `width`.
///
/// Long values are wrapped if no row or column is missing and that takes at most `most_lines`.
/// Otherwise they are cut, and the middle columns are left out as needed. A single row that is too
/// wide becomes a record. If `gap` is given, a mark for the missing rows goes before that row.
pub(super) fn excerpt(
    columns: &[TextColumn],
    gap: Option<usize>,
    width: usize,
    most_lines: usize,
) -> Drawing {
    let kept = columns_that_fit(columns, width);
    let is_narrow = kept == columns.len();
    let layout = match rows(columns) {
        1 if !is_narrow && columns.len() <= most_lines => records,
        _ if is_narrow && gap.is_none() => table,
        _ => return shortened(columns, kept, gap, width),
    };
    let wrapped = layout(columns, width, Overflow::Wrap);
    match wrapped.lines.len() <= most_lines {
        true => wrapped,
        false => layout(columns, width, Overflow::Cut),
    }
}

/// Draws all of `columns`, wrapping long values, and as records if a table would be too wide.
pub(super) fn whole(columns: &[TextColumn], width: usize) -> Drawing {
    match columns_that_fit(columns, width) == columns.len() || rows(columns) == 0 {
        true => table(columns, width, Overflow::Wrap),
        false => records(columns, width, Overflow::Wrap),
    }
}

fn rows(columns: &[TextColumn]) -> usize {
    columns.first().map_or(0, |column| column.cells.len())
}

/// Returns how many columns fit at their least widths, if they are taken from the left and the
/// right end in turn. At least one column always counts as fitting.
fn columns_that_fit(columns: &[TextColumn], width: usize) -> usize {
    let least = columns.iter().map(|column| column.least_width() + MARGIN);
    let least: Vec<_> = least.collect();
    if least.iter().sum::<usize>() < width {
        return columns.len();
    }

    // The box's left border and the `…` column for the missing columns take space too.
    let mut used = 1 + (1 + MARGIN);
    let turns = (0..least.len()).take_while(|turn| {
        used += match turn % 2 {
            0 => least[turn / 2],
            _ => least[least.len() - 1 - turn / 2],
        };
        used <= width
    });
    turns.count().max(1)
}

/// Divides `width` among the columns.
///
/// Each column starts at its least width. Spare cells go, one at a time, to the narrowest column
/// that is still cut. If the least widths do not fit, cells are taken from the widest column.
fn widths(columns: &[TextColumn], width: usize) -> Vec<usize> {
    let room = width.saturating_sub(1 + MARGIN * columns.len());
    let whole: Vec<_> = columns.iter().map(TextColumn::whole_width).collect();
    let mut widths: Vec<_> = columns.iter().map(TextColumn::least_width).collect();
    let used: usize = widths.iter().sum();

    for _ in used..room {
        let wanting = (0..widths.len()).filter(|&index| widths[index] < whole[index]);
        if let Some(index) = wanting.min_by_key(|&index| widths[index]) {
            widths[index] += 1;
        }
    }
    // No column is narrowed below 2, because a wide character takes two cells.
    for _ in room..used {
        if let Some(widest) = widths.iter_mut().max().filter(|widest| **widest > 2) {
            *widest -= 1;
        }
    }
    widths
}

fn is_cut(columns: &[TextColumn], widths: &[usize], overflow: Overflow) -> bool {
    let mut columns = columns.iter().zip(widths);
    overflow == Overflow::Cut && columns.any(|(column, width)| column.whole_width() > *width)
}

fn table(columns: &[TextColumn], width: usize, overflow: Overflow) -> Drawing {
    with_gap(columns, None, width, overflow)
}

/// Draws a table. If `gap` is given, a mark for the missing rows goes before that row.
fn with_gap(
    columns: &[TextColumn],
    gap: Option<usize>,
    width: usize,
    overflow: Overflow,
) -> Drawing {
    let widths = widths(columns, width);
    let mut table_box = TableBox::new(columns, &widths, overflow);
    table_box.heading();
    for row in 0..rows(columns) {
        if row == 0 {
            table_box.divider();
        }
        table_box.row(row);
        if gap == Some(row + 1) {
            table_box.gap();
        }
    }
    table_box.bottom();

    Drawing {
        lines: table_box.lines,
        columns: columns.len(),
        is_cut: is_cut(columns, &widths, overflow),
    }
}

/// Draws a table of `kept` columns, half from each end, with a `…` column in place of the others.
fn shortened(columns: &[TextColumn], kept: usize, gap: Option<usize>, width: usize) -> Drawing {
    let mut shown = columns[..kept.div_ceil(2)].to_vec();
    if kept < columns.len() {
        let mark = Cell {
            text: "…".into(),
            is_faint: true,
        };
        shown.push(TextColumn {
            name: mark.text.clone(),
            cells: vec![mark; rows(columns)],
            ..TextColumn::default()
        });
    }
    shown.extend_from_slice(&columns[columns.len() - kept / 2..]);

    Drawing {
        columns: kept,
        ..with_gap(&shown, gap, width, Overflow::Cut)
    }
}

/// Draws each row as a record, with a line of name and value for each column.
fn records(columns: &[TextColumn], width: usize, overflow: Overflow) -> Drawing {
    // The records form a table of two columns: the names on the left and the values on the right.
    let mut sides = [TextColumn::default(), TextColumn::default()];
    for row in 0..rows(columns) {
        for column in columns {
            sides[0].cells.push(Cell {
                text: column.name.clone(),
                is_faint: false,
            });
            sides[1].cells.push(column.cells[row].clone());
        }
    }

    let widths = widths(&sides, width);
    let mut table_box = TableBox::new(&sides, &widths, overflow);
    table_box.top();
    for line in 0..rows(&sides) {
        if line > 0 && line % columns.len() == 0 {
            table_box.divider();
        }
        table_box.row(line);
    }
    table_box.bottom();

    Drawing {
        lines: table_box.lines,
        columns: columns.len(),
        is_cut: is_cut(&sides, &widths, overflow),
    }
}
