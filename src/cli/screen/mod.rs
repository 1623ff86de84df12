//! Draws a result so that it fits a terminal, and says what was left out.
//!
//! `head_and_tail` keeps the first and last rows of the stream, `column` formats them, `fit`
//! chooses the layout and the widths, and `table_box` draws the lines. `pager` shows a whole
//! result.
//!
//! ```text
//! ┌───────┬───────┬───┬──────────┐
//! │  year │ month │ … │ tailnum  │
//! │ int64 │ int64 │   │ text     │
//! ├───────┼───────┼───┼──────────┤
//! │  2013 │     1 │ … │ N14228   │
//! │     ⋮ │     ⋮ │ ⋮ │ ⋮        │
//! │  2013 │     9 │ … │ N839MQ   │
//! └───────┴───────┴───┴──────────┘
//! 336,776 rows (2 shown), 19 columns (3 shown). \all shows everything.
//! ```

mod column;
mod fit;
mod head_and_tail;
mod pager;
mod table_box;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, Write};

use console::{Term, style};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use indicatif::{HumanCount, ProgressBar};

use self::column::TextColumn;
use self::head_and_tail::HeadAndTail;
pub(super) use self::pager::page;
pub(super) use self::text::{printable, printable_lines};

/// A result of up to this many rows is shown whole, even if the terminal must scroll.
const USUAL_ROWS: usize = 40;
/// The fewest rows shown of a long result, however low the terminal is.
const LEAST_ROWS: usize = 10;
/// The number of lines to leave for everything but rows: the statement, the box, the row count, a
/// report and the next prompt.
const OTHER_LINES: usize = 11;
/// The number of bytes at which a value is cut before it is measured. No screen has room for more,
/// and measuring takes time.
const LONGEST_VALUE: usize = 64 << 10;

/// The kind of a statement's result, which decides whether it may be shortened.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ResultKind {
    /// The rows of a query, which are shortened to fit.
    Rows,
    /// The result of `SHOW` or `DESCRIBE`, which the user wants to read in full.
    Description,
    /// The result of `EXPLAIN`, which is shown in full and without a box.
    Plans,
}

/// The settings for drawing results on the terminal.
pub(super) struct Screen {
    /// The most rows to show, as set by `\rows`. With `None`, the terminal's height decides.
    pub most_rows: Option<usize>,
    /// The sentence that tells the user how to see what was left out.
    pub hint: &'static str,
}

/// The size of the terminal, in character cells.
#[derive(Clone, Copy)]
struct TerminalSize {
    width: usize,
    height: usize,
}

impl Screen {
    /// Reads `batches` to the end and draws them, with the column names of `schema`. Returns all
    /// the batches if they were small enough to keep.
    pub async fn show(
        &self,
        kind: ResultKind,
        schema: &Schema,
        mut batches: SendableRecordBatchStream,
        progress: &ProgressBar,
    ) -> Result<Option<Vec<RecordBatch>>> {
        let mut kept = HeadAndTail::new(match kind {
            ResultKind::Rows => self.most_rows.unwrap_or(USUAL_ROWS),
            ResultKind::Description | ResultKind::Plans => usize::MAX,
        });
        while let Some(batch) = batches.try_next().await? {
            kept.push(batch);
        }

        let (height, width) = Term::stdout().size();
        let (width, height) = (width.into(), height.into());
        let lines = self.draw(kind, schema, &kept, TerminalSize { width, height })?;
        progress.finish_and_clear();
        io::stdout().write_all((lines.join("\n") + "\n").as_bytes())?;
        Ok(kept.into_all())
    }

    /// Returns the lines to print: the table, and then a count of its rows and of what is missing.
    fn draw(
        &self,
        kind: ResultKind,
        schema: &Schema,
        kept: &HeadAndTail,
        size: TerminalSize,
    ) -> Result<Vec<String>> {
        let (drawing, rows) = if kind == ResultKind::Rows {
            let rows = self.rows_to_show(kept.rows, size);
            let first = rows.div_ceil(2);
            let columns =
                TextColumn::all(schema, &kept.take(first, rows - first), printable_prefix)?;
            let gap = (rows < kept.rows).then_some(first);
            let most_lines = size.height.max(USUAL_ROWS);
            (fit::excerpt(&columns, gap, size.width, most_lines), rows)
        } else {
            let columns = TextColumn::all(schema, &kept.take(kept.rows, 0), printable_lines)?;
            if let ([plan_types, plans], ResultKind::Plans) = (columns.as_slice(), kind) {
                return Ok(unboxed(plan_types, plans));
            }
            (fit::whole(&columns, size.width), kept.rows)
        };

        let columns = schema.fields().len();
        let mut count = counted(kept.rows, "row");
        if rows < kept.rows {
            count += &format!(" ({} shown)", HumanCount(rows as u64));
        }
        if drawing.columns < columns {
            count += &format!(
                ", {} ({} shown)",
                counted(columns, "column"),
                drawing.columns
            );
        }
        if rows < kept.rows || drawing.columns < columns || drawing.is_cut {
            count += &format!(". {}", self.hint);
        }

        let count = text::wrap(&count, size.width).into_iter();
        let count = count.map(|line| style(line).dim().to_string());
        Ok(drawing.lines.into_iter().chain(count).collect())
    }

    /// Returns how many rows to show of a result that has `rows`. A number that comes from the
    /// terminal's height is even, so that the head and the tail are equally long.
    fn rows_to_show(&self, rows: usize, size: TerminalSize) -> usize {
        match self.most_rows {
            Some(most) => rows.min(most),
            None if rows <= USUAL_ROWS => rows,
            None => (size.height.saturating_sub(OTHER_LINES)).clamp(LEAST_ROWS, USUAL_ROWS) / 2 * 2,
        }
    }
}

/// Returns `value` with control characters escaped, cut after [`LONGEST_VALUE`] bytes.
fn printable_prefix(value: &str) -> String {
    match value.len() > LONGEST_VALUE {
        true => printable(&value[..value.floor_char_boundary(LONGEST_VALUE)]) + "…",
        false => printable(value),
    }
}

/// Lays out the result of `EXPLAIN` as headings and plain text. A box would break a plan's long
/// lines, and get in the way of copying it.
fn unboxed(plan_types: &TextColumn, plans: &TextColumn) -> Vec<String> {
    let mut lines = Vec::new();
    for (plan_type, plan) in plan_types.cells.iter().zip(&plans.cells) {
        if !lines.is_empty() {
            lines.push(String::new());
        }
        lines.extend([style(&plan_type.text).bold().to_string(), plan.text.clone()]);
    }
    lines
}

/// Formats a count with its noun, such as `1 row` or `1,000 rows`.
fn counted(count: usize, thing: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {thing}{ending}", HumanCount(count as u64))
}
