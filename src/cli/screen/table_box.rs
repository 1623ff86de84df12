//! Draws columns in a box, line by line, at the widths that `fit` or `pager` has chosen.

use console::Style;

use super::column::TextColumn;
use super::text;

/// The cells that a column takes beyond its width: a space on each side, and a vertical line.
pub(super) const MARGIN: usize = 3;

/// What happens to a value that is wider than its column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overflow {
    /// The value is cut, and ends in `…`.
    Cut,
    /// The value continues on further lines.
    Wrap,
    /// The value stays whole, and pushes the rest of its row to the right.
    Spill,
}

/// A box that is being drawn. Each method appends to `lines`.
pub(super) struct TableBox<'a> {
    columns: &'a [TextColumn],
    widths: &'a [usize],
    overflow: Overflow,
    pub lines: Vec<String>,
}

impl<'a> TableBox<'a> {
    pub fn new(columns: &'a [TextColumn], widths: &'a [usize], overflow: Overflow) -> Self {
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

    /// Draws the top border, the columns' names and their types.
    pub fn heading(&mut self) {
        self.top();
        self.cells(|column| (&column.name, Style::new().bold()));
        self.cells(|column| (&column.type_name, Style::new().dim()));
    }

    pub fn row(&mut self, row: usize) {
        self.cells(|column| match &column.cells[row] {
            cell if cell.is_faint => (&cell.text, Style::new().dim()),
            cell => (&cell.text, Style::new()),
        });
    }

    /// Draws a row of `⋮`, which stands for the rows that are left out.
    pub fn gap(&mut self) {
        self.cells(|_| ("⋮", Style::new().dim()));
    }

    /// Draws a horizontal line, with `joint` wherever two columns meet.
    fn rule(&mut self, left: char, joint: &str, right: char) {
        let parts = self.widths.iter().map(|width| "─".repeat(width + 2));
        let parts: Vec<_> = parts.collect();
        self.lines
            .push(format!("{left}{}{right}", parts.join(joint)));
    }

    /// Draws one row, whose text and style in each column `cell` supplies. The row takes as many
    /// lines as its tallest cell.
    fn cells(&mut self, cell: impl Fn(&'a TextColumn) -> (&'a str, Style)) {
        let lay_out = |(column, &width): (&'a TextColumn, &usize)| {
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
