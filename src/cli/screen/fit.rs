//! Decides how a result is to fit a terminal: which columns, how wide, and which way up.

use super::column::{Cell, Column};
use super::grid::{Grid, MARGIN, Overflow};

pub(super) struct Drawing {
    pub lines: Vec<String>,
    /// How many of the result's are in it.
    pub columns: usize,
    /// Whether a value or a name is cut.
    pub is_cut: bool,
}

/// Wraps long values if that takes few enough lines. Otherwise it cuts them, and leaves out the
/// middle columns. A mark for missing rows goes before the row `gap`.
pub(super) fn excerpt(
    columns: &[Column],
    gap: Option<usize>,
    width: usize,
    most_lines: usize,
) -> Drawing {
    let kept = ends_that_fit(columns, width);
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

/// Leaves nothing out.
pub(super) fn whole(columns: &[Column], width: usize) -> Drawing {
    match ends_that_fit(columns, width) == columns.len() || rows(columns) == 0 {
        true => table(columns, width, Overflow::Wrap),
        false => records(columns, width, Overflow::Wrap),
    }
}

fn rows(columns: &[Column]) -> usize {
    columns.first().map_or(0, |column| column.cells.len())
}

/// How many columns fit, if they are taken from both ends in turn. At least one.
fn ends_that_fit(columns: &[Column], width: usize) -> usize {
    let least = columns.iter().map(|column| column.least_width() + MARGIN);
    let least: Vec<_> = least.collect();
    if least.iter().sum::<usize>() < width {
        return columns.len();
    }

    // The box's left side, and the mark for the missing columns.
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

/// Each column gets its least width, and the narrowest that wants more gets what is left.
fn widths(columns: &[Column], width: usize) -> Vec<usize> {
    let room = width.saturating_sub(1 + MARGIN * columns.len());
    let whole: Vec<_> = columns.iter().map(Column::whole_width).collect();
    let mut widths: Vec<_> = columns.iter().map(Column::least_width).collect();
    let used: usize = widths.iter().sum();

    for _ in used..room {
        let wanting = (0..widths.len()).filter(|&index| widths[index] < whole[index]);
        if let Some(index) = wanting.min_by_key(|&index| widths[index]) {
            widths[index] += 1;
        }
    }
    // A wide letter takes two cells.
    for _ in room..used {
        if let Some(widest) = widths.iter_mut().max().filter(|widest| **widest > 2) {
            *widest -= 1;
        }
    }
    widths
}

fn is_cut(columns: &[Column], widths: &[usize], overflow: Overflow) -> bool {
    let mut columns = columns.iter().zip(widths);
    overflow == Overflow::Cut && columns.any(|(column, width)| column.whole_width() > *width)
}

fn table(columns: &[Column], width: usize, overflow: Overflow) -> Drawing {
    with_gap(columns, None, width, overflow)
}

fn with_gap(columns: &[Column], gap: Option<usize>, width: usize, overflow: Overflow) -> Drawing {
    let widths = widths(columns, width);
    let mut grid = Grid::new(columns, &widths, overflow);
    grid.heading();
    for row in 0..rows(columns) {
        if row == 0 {
            grid.divider();
        }
        grid.row(row);
        if gap == Some(row + 1) {
            grid.gap();
        }
    }
    grid.bottom();

    Drawing {
        lines: grid.lines,
        columns: columns.len(),
        is_cut: is_cut(columns, &widths, overflow),
    }
}

fn shortened(columns: &[Column], kept: usize, gap: Option<usize>, width: usize) -> Drawing {
    let mut shown = columns[..kept.div_ceil(2)].to_vec();
    if kept < columns.len() {
        let mark = Cell {
            text: "…".into(),
            is_faint: true,
        };
        shown.push(Column {
            name: mark.text.clone(),
            cells: vec![mark; rows(columns)],
            ..Column::default()
        });
    }
    shown.extend_from_slice(&columns[columns.len() - kept / 2..]);

    Drawing {
        columns: kept,
        ..with_gap(&shown, gap, width, Overflow::Cut)
    }
}

/// Each row on its side, with a line for each column.
fn records(columns: &[Column], width: usize, overflow: Overflow) -> Drawing {
    let mut sides = [Column::default(), Column::default()];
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
    let mut grid = Grid::new(&sides, &widths, overflow);
    grid.top();
    for line in 0..rows(&sides) {
        if line > 0 && line % columns.len() == 0 {
            grid.divider();
        }
        grid.row(line);
    }
    grid.bottom();

    Drawing {
        lines: grid.lines,
        columns: columns.len(),
        is_cut: is_cut(&sides, &widths, overflow),
    }
}
