//! Draws columns of given widths in a box.

use console::Style;

use super::column::Column;
use super::text;

/// What a column takes beyond its width: a space on each side, and a line.
pub(super) const MARGIN: usize = 3;

/// What becomes of a value that is wider than its column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overflow {
    Cut,
    Wrap,
    /// It pushes the rest of its row aside.
    Spill,
}

pub(super) struct Grid<'a> {
    columns: &'a [Column],
    widths: &'a [usize],
    overflow: Overflow,
    pub lines: Vec<String>,
}

impl<'a> Grid<'a> {
    pub fn new(columns: &'a [Column], widths: &'a [usize], overflow: Overflow) -> Self {
        Self {
            columns,
            widths,
            overflow,
            lines: Vec::new(),
        }
    }

    pub fn top(&mut self) {
        self.rule('┌', "┬", '┐');
    }

    pub fn divider(&mut self) {
        self.rule('├', "┼", '┤');
    }

    pub fn bottom(&mut self) {
        self.rule('└', "┴", '┘');
    }

    pub fn heading(&mut self) {
        self.top();
        self.cells(|column| (&column.name, Style::new().bold()));
        self.cells(|column| (&column.kind, Style::new().dim()));
    }

    pub fn row(&mut self, row: usize) {
        self.cells(|column| match &column.cells[row] {
            cell if cell.is_faint => (&cell.text, Style::new().dim()),
            cell => (&cell.text, Style::new()),
        });
    }

    /// Stands for rows that are left out.
    pub fn gap(&mut self) {
        self.cells(|_| ("⋮", Style::new().dim()));
    }

    fn rule(&mut self, left: char, joint: &str, right: char) {
        let parts = self.widths.iter().map(|width| "─".repeat(width + 2));
        let parts: Vec<_> = parts.collect();
        self.lines
            .push(format!("{left}{}{right}", parts.join(joint)));
    }

    fn cells(&mut self, cell: impl Fn(&'a Column) -> (&'a str, Style)) {
        let lay_out = |(column, &width): (&'a Column, &usize)| {
            let (text, style) = cell(column);
            let lines = match self.overflow {
                Overflow::Cut => vec![text::cut(text, width)],
                Overflow::Wrap => (text::wrap(text, width).into_iter().map(Into::into)).collect(),
                Overflow::Spill => vec![text.to_owned()],
            };
            (column, width, lines, style)
        };
        let cells: Vec<_> = self.columns.iter().zip(self.widths).map(lay_out).collect();

        for index in 0..cells.iter().map(|cell| cell.2.len()).max().unwrap_or(0) {
            let mut line = String::from("│");
            for (column, width, lines, style) in &cells {
                let text = lines.get(index).map_or("", String::as_str);
                let padding = " ".repeat(width.saturating_sub(text::width(text)));
                line += &match column.is_number {
                    true => format!(" {padding}{} │", style.apply_to(text)),
                    false => format!(" {}{padding} │", style.apply_to(text)),
                };
            }
            self.lines.push(line);
        }
    }
}
