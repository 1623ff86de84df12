//! All of a result, as it comes, in the user's pager.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_err};
use futures::{Stream, TryStreamExt};
use indicatif::ProgressBar;

use super::column::Column;
use super::grid::{Grid, Overflow};
use super::{counted, text};
use crate::cli::output::is_closed_pipe;

/// One very long value is not to make every row as long.
const MOST_PADDED: usize = 200;

pub(in crate::cli) async fn page(
    schema: &Schema,
    batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    progress: &ProgressBar,
) -> Result<()> {
    match write(schema, batches, progress).await {
        // The user has seen enough.
        Err(error) if is_closed_pipe(&error) => Ok(()),
        other => other,
    }
}

async fn write(
    schema: &Schema,
    mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    progress: &ProgressBar,
) -> Result<()> {
    let mut next = batches.try_next().await?;
    progress.finish_and_clear();
    let mut pager = Pager::start()?;

    let (mut widths, mut rows) = (Vec::new(), 0);
    loop {
        let columns = Column::all(schema, next.as_slice(), text::printable)?;
        let needed = |(index, column): (usize, &Column)| {
            let so_far = widths.get(index).copied().unwrap_or(0);
            column.whole_width().min(MOST_PADDED).max(so_far)
        };
        let needed: Vec<_> = columns.iter().enumerate().map(needed).collect();

        // Later rows may need wider columns, and then get a new heading.
        let mut grid = Grid::new(&columns, &needed, Overflow::Spill);
        if needed != widths {
            grid.heading();
            grid.divider();
        }
        match &next {
            Some(batch) => {
                (0..batch.num_rows()).for_each(|row| grid.row(row));
                rows += batch.num_rows();
            }
            None => {
                grid.bottom();
                grid.lines.push(counted(rows, "row"));
                return Ok(pager.write(&grid.lines)?);
            }
        }
        pager.write(&grid.lines)?;
        widths = needed;

        // Ctrl-C is noticed only while this waits.
        tokio::task::yield_now().await;
        next = batches.try_next().await?;
    }
}

/// Without a process, it is standard output.
struct Pager(Option<Child>);

impl Pager {
    fn start() -> Result<Self> {
        let chosen = std::env::var("PAGER").ok();
        let mut words = chosen.as_deref().unwrap_or("less -FRSX").split_whitespace();
        let Some(program) = words.next() else {
            return Ok(Self(None));
        };

        let mut command = Command::new(program);
        // A bare `less` would fold the rows and spell out the colours.
        if std::env::var_os("LESS").is_none() {
            command.env("LESS", "FRSX");
        }
        match command.args(words).stdin(Stdio::piped()).spawn() {
            Ok(child) => Ok(Self(Some(child))),
            Err(_) if chosen.is_none() => Ok(Self(None)),
            Err(error) => exec_err!("cannot start {program}, which PAGER names: {error}"),
        }
    }

    fn write(&mut self, lines: &[String]) -> io::Result<()> {
        let text: String = lines.iter().flat_map(|line| [line, "\n"]).collect();
        match self.0.as_mut().and_then(|child| child.stdin.as_mut()) {
            Some(pipe) => pipe.write_all(text.as_bytes()),
            None => io::stdout().write_all(text.as_bytes()),
        }
    }
}

/// The pager has the terminal until the user leaves it, also after an error or Ctrl-C.
impl Drop for Pager {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            // This closes its input first.
            let _ = child.wait();
        }
    }
}
