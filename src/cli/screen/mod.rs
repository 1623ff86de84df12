//! Results for a person at a terminal.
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
mod ends;
mod fit;
mod grid;
mod pager;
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

use self::column::Column;
use self::ends::Ends;
pub(super) use self::pager::page;
pub(super) use self::text::{printable, printable_lines};

/// Up to this many rows are all shown, even if the terminal must scroll.
const USUAL_ROWS: usize = 40;
const LEAST_ROWS: usize = 10;
/// The lines around the rows: the statement, the box, the count, a report and the next prompt.
const OTHER_LINES: usize = 11;
/// No screen has room for more of one value, and measuring it takes time.
const LONGEST_VALUE: usize = 64 << 10;

/// What a statement gives.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Rows,
    /// Of `SHOW` or `DESCRIBE`, which is asked for to be read in full.
    Description,
    Plans,
}

pub(super) struct Screen {
    /// Without it, the terminal's height decides.
    pub most_rows: Option<usize>,
    /// Says how to see what was left out.
    pub hint: &'static str,
}

#[derive(Clone, Copy)]
struct Size {
    width: usize,
    height: usize,
}

impl Screen {
    /// Shows the batches under the names of `schema`. Returns them if they were few enough to keep.
    pub async fn show(
        &self,
        content: Content,
        schema: &Schema,
        mut batches: SendableRecordBatchStream,
        progress: &ProgressBar,
    ) -> Result<Option<Vec<RecordBatch>>> {
        let mut ends = Ends::new(match content {
            Content::Rows => self.most_rows.unwrap_or(USUAL_ROWS),
            Content::Description | Content::Plans => usize::MAX,
        });
        while let Some(batch) = batches.try_next().await? {
            ends.push(batch);
        }

        let (height, width) = Term::stdout().size();
        let (width, height) = (width.into(), height.into());
        let lines = self.draw(content, schema, &ends, Size { width, height })?;
        progress.finish_and_clear();
        io::stdout().write_all((lines.join("\n") + "\n").as_bytes())?;
        Ok(ends.into_all())
    }

    fn draw(
        &self,
        content: Content,
        schema: &Schema,
        ends: &Ends,
        size: Size,
    ) -> Result<Vec<String>> {
        let (drawing, rows) = if content == Content::Rows {
            let rows = self.rows_to_show(ends.rows, size);
            let first = rows.div_ceil(2);
            let columns = Column::all(schema, &ends.take(first, rows - first), start_of)?;
            let gap = (rows < ends.rows).then_some(first);
            let most_lines = size.height.max(USUAL_ROWS);
            (fit::excerpt(&columns, gap, size.width, most_lines), rows)
        } else {
            let columns = Column::all(schema, &ends.take(ends.rows, 0), printable_lines)?;
            if let ([kinds, plans], Content::Plans) = (columns.as_slice(), content) {
                return Ok(unboxed(kinds, plans));
            }
            (fit::whole(&columns, size.width), ends.rows)
        };

        let columns = schema.fields().len();
        let mut count = counted(ends.rows, "row");
        if rows < ends.rows {
            count += &format!(" ({} shown)", HumanCount(rows as u64));
        }
        if drawing.columns < columns {
            count += &format!(
                ", {} ({} shown)",
                counted(columns, "column"),
                drawing.columns
            );
        }
        if rows < ends.rows || drawing.columns < columns || drawing.is_cut {
            count += &format!(". {}", self.hint);
        }

        let count = text::wrap(&count, size.width).into_iter();
        let count = count.map(|line| style(line).dim().to_string());
        Ok(drawing.lines.into_iter().chain(count).collect())
    }

    fn rows_to_show(&self, rows: usize, size: Size) -> usize {
        match self.most_rows {
            Some(most) => rows.min(most),
            None if rows <= USUAL_ROWS => rows,
            None => (size.height.saturating_sub(OTHER_LINES)).clamp(LEAST_ROWS, USUAL_ROWS) / 2 * 2,
        }
    }
}

fn start_of(value: &str) -> String {
    match value.len() > LONGEST_VALUE {
        true => printable(&value[..value.floor_char_boundary(LONGEST_VALUE)]) + "…",
        false => printable(value),
    }
}

/// A box would break a plan's long lines, and get in the way of copying it.
fn unboxed(kinds: &Column, plans: &Column) -> Vec<String> {
    let mut lines = Vec::new();
    for (kind, plan) in kinds.cells.iter().zip(&plans.cells) {
        if !lines.is_empty() {
            lines.push(String::new());
        }
        lines.extend([style(&kind.text).bold().to_string(), plan.text.clone()]);
    }
    lines
}

fn counted(count: usize, thing: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {thing}{ending}", HumanCount(count as u64))
}
