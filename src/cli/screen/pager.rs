//! Streams a whole result to the user's pager, batch by batch, for the shell's `\all`.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_err};
use futures::{Stream, TryStreamExt};
use indicatif::ProgressBar;

use super::column::TextColumn;
use super::table_box::{Overflow, TableBox};
use super::{counted, text};
use crate::cli::output::is_closed_pipe;

/// The widest that a column is padded, so that one very long value does not widen every row.
const MOST_PADDED: usize = 200;

/// Shows `batches` in the pager, and returns once the user has left it.
pub(in crate::cli) async fn page(
    schema: &Schema,
    batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    progress: &ProgressBar,
) -> Result<()> {
    match write(schema, batches, progress).await {
        // The user left the pager before the end of the result.
        Err(error) if is_closed_pipe(&error) => Ok(()),
        other => other,
    }
}

/// Starts the pager once the first batch is ready, and writes each batch to it as it arrives.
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
        let columns = TextColumn::all(schema, next.as_slice(), text::printable)?;
        let needed = |(index, column): (usize, &TextColumn)| {
            let so_far = widths.get(index).copied().unwrap_or(0);
            column.whole_width().min(MOST_PADDED).max(so_far)
        };
        let needed: Vec<_> = columns.iter().enumerate().map(needed).collect();

        // Columns never narrow, but a later batch may widen them. The heading is then drawn again.
        let mut table_box = TableBox::new(&columns, &needed, Overflow::Spill);
        if needed != widths {
            table_box.heading();
            table_box.divider();
        }
        match &next {
            Some(batch) => {
                (0..batch.num_rows()).for_each(|row| table_box.row(row));
                rows += batch.num_rows();
            }
            None => {
                table_box.bottom();
                table_box.lines.push(counted(rows, "row"));
                return Ok(pager.write(&table_box.lines)?);
            }
        }
        pager.write(&table_box.lines)?;
        widths = needed;

        // The shell notices Ctrl-C only while this future is pending, and batches that are in
        // memory are always ready.
        tokio::task::yield_now().await;
        next = batches.try_next().await?;
    }
}

/// The pager's process. Without one, the text goes to standard output.
struct Pager(Option<Child>);

impl Pager {
    /// Starts `$PAGER`, or else `less`. Falls back to standard output if `PAGER` is empty, or if it
    /// is unset and `less` cannot be started.
    fn start() -> Result<Self> {
        let chosen = std::env::var("PAGER").ok();
        let mut words = chosen.as_deref().unwrap_or("less -FRSX").split_whitespace();
        let Some(program) = words.next() else {
            return Ok(Self(None));
        };

        let mut command = Command::new(program);
        // Without these options, `less` would fold long rows and show colour codes as text.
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

/// Waits for the pager, which owns the terminal until the user leaves it, even after an error or
/// Ctrl-C.
impl Drop for Pager {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            // `wait` closes the pager's input first, so the pager sees the end of the text.
            let _ = child.wait();
        }
    }
}
