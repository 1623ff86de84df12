//! Writes results to standard output in full, in one of the formats of `--format`. The `screen`
//! module has the other kind of output, which is fitted to a terminal.

use std::io::{self, Write};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::csv;
use datafusion::arrow::json::writer::{JsonArray, JsonFormat, LineDelimited, WriterBuilder};
use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use futures::{Stream, StreamExt, TryStreamExt};
use indicatif::ProgressBar;

use super::values;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    Table,
    Csv,
    Json,
    Ndjson,
}

/// Returns whether `error` means that the reader of the output has gone, as `head` does early.
pub(super) fn is_closed_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes `batches` in `format`, and clears `progress` before the first output.
///
/// CSV and JSON are streamed. A table is collected first, since its widths depend on all rows.
pub(super) async fn write(
    format: Format,
    batches: SendableRecordBatchStream,
    progress: &ProgressBar,
) -> Result<()> {
    // Arrow's writers write to a buffer and not to standard output. They would turn a closed pipe
    // into an error that is only text, which `is_closed_pipe` could not recognize.
    let print = |bytes: &[u8]| {
        progress.finish_and_clear();
        let mut stdout = io::stdout().lock();
        stdout.write_all(bytes).and_then(|()| stdout.flush())
    };
    let schema = batches.schema();
    let mut batches = batches.map(|batch| batch.and_then(|b| values::check(&b).map(|()| b)));
    match format {
        Format::Table => {
            let batches: Vec<_> = batches.try_collect().await?;
            Ok(print(
                format!("{}\n", pretty_format_batches_with_schema(schema, &batches)?).as_bytes(),
            )?)
        }
        Format::Csv => {
            // An empty result is written as one empty batch, so that it still has its header.
            let mut batch = Some(
                batches
                    .try_next()
                    .await?
                    .unwrap_or(RecordBatch::new_empty(schema)),
            );
            let mut header = true;
            while let Some(rows) = batch {
                let mut writer = csv::WriterBuilder::new()
                    .with_header(header)
                    .build(Vec::new());
                writer.write(&rows)?;
                print(&writer.into_inner())?;
                (batch, header) = (batches.try_next().await?, false);
            }
            Ok(())
        }
        Format::Json => {
            write_json::<JsonArray>(batches, print).await?;
            Ok(print(b"\n")?)
        }
        Format::Ndjson => write_json::<LineDelimited>(batches, print).await,
    }
}

/// Formats `batches` as JSON, and passes the text to `print` after each batch.
async fn write_json<F: JsonFormat>(
    mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    print: impl Fn(&[u8]) -> io::Result<()>,
) -> Result<()> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(values::JsonEncoders))
        .build::<_, F>(Vec::new());
    while let Some(batch) = batches.try_next().await? {
        writer.write(&batch)?;
        print(&std::mem::take(writer.get_mut()))?;
    }
    writer.finish()?;
    Ok(print(writer.get_ref())?)
}
