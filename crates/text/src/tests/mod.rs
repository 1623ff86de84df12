//! Tests of the whole crate, and their helpers. Each test writes files to a store in memory,
//! inspects them, and reads them back.

mod damage;
mod headers;
mod json;
mod layouts;
mod random;
mod storage;
mod values;
mod workbooks;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};

use super::{Guess, Reading, TextOptions, inspect, read};

/// A tidy CSV file. Many tests save this table in another way, and expect to get it back.
const CLEAN: &str = "id,cost,city\n1,9.5,Malmö\n2,1200.25,Oslo\n3,-20,Genève\n";

/// A table that was read back, as text that is easy to compare.
#[derive(Debug)]
struct Table {
    /// Each column as `name:Type`, joined by spaces.
    columns: String,
    /// The cells of each row, joined by bars, with `~` for NULL.
    rows: Vec<String>,
    guesses: Vec<Guess>,
}

impl Table {
    /// Returns the text of all warnings, or of all notes.
    fn messages(&self, is_doubtful: bool) -> String {
        let guesses = self
            .guesses
            .iter()
            .filter(|guess| guess.is_doubtful == is_doubtful);
        guesses.map(|guess| guess.text.as_str()).collect()
    }

    #[track_caller]
    fn is(&self, columns: &str, rows: &[&str]) -> &Self {
        assert_eq!(self.columns, columns, "{self:?}");
        assert_eq!(self.rows, rows, "{self:?}");
        self
    }

    /// Asserts that the table is that of `CLEAN`.
    #[track_caller]
    fn is_clean(&self) -> &Self {
        self.is(
            "id:Int64 cost:Float64 city:Utf8",
            &["1|9.5|Malmö", "2|1200.25|Oslo", "3|-20.0|Genève"],
        )
    }

    /// Asserts that a warning has `phrase`, or that there is no warning if `phrase` is empty.
    #[track_caller]
    fn warns(&self, phrase: &str) -> &Self {
        let messages = self.messages(true);
        assert!(
            messages.contains(phrase) && messages.is_empty() == phrase.is_empty(),
            "{self:?}"
        );
        self
    }

    #[track_caller]
    fn notes(&self, phrase: &str) -> &Self {
        assert!(self.messages(false).contains(phrase), "{self:?}");
        self
    }
}

/// Inspects and reads `files` as one table. Each `Reading` goes through serialization, as it does
/// on a cluster.
fn try_files(files: &[&[u8]], settings: &[(&str, &str)]) -> Result<Table> {
    let mut options = TextOptions::default();
    settings
        .iter()
        .try_for_each(|(key, value)| options.set(key, value))?;
    tokio::runtime::Builder::new_current_thread()
        .build()?
        .block_on(async {
            let store: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
            let mut metas = Vec::new();
            for (number, bytes) in files.iter().enumerate() {
                let path = format!("file{number}").into();
                store.put(&path, bytes.to_vec().into()).await?;
                metas.push(store.head(&path).await?);
            }
            let found = inspect(&store, &metas, None, &options).await?;
            let schema = &found.schemas[0];
            let mut rows = Vec::new();
            for (meta, reading) in metas.iter().zip(&found.readings) {
                let sent: Reading =
                    serde_json::from_str(&serde_json::to_string(reading).unwrap()).unwrap();
                let batches: Vec<_> = read(store.clone(), meta, &sent, schema.clone(), 1000)
                    .try_collect()
                    .await?;
                rows.extend(batches.iter().flat_map(lines));
            }
            let columns: Vec<_> = schema
                .fields()
                .iter()
                .map(|f| format!("{}:{}", f.name(), f.data_type()))
                .collect();
            Ok(Table {
                columns: columns.join(" "),
                rows,
                guesses: found.guesses,
            })
        })
}

/// Formats the rows of `batch` as `Table::rows` has them.
fn lines(batch: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("~");
    let columns = batch
        .columns()
        .iter()
        .map(|column| ArrayFormatter::try_new(column, &options).unwrap());
    let columns: Vec<_> = columns.collect();
    let line = |row| {
        columns
            .iter()
            .map(|column| column.value(row).to_string())
            .collect::<Vec<_>>()
            .join("|")
    };
    (0..batch.num_rows()).map(line).collect()
}

#[track_caller]
fn table(bytes: impl AsRef<[u8]>) -> Table {
    table_with(bytes, &[])
}

#[track_caller]
fn table_with(bytes: impl AsRef<[u8]>, settings: &[(&str, &str)]) -> Table {
    try_files(&[bytes.as_ref()], settings).unwrap()
}

/// Asserts that reading the file fails with a message that has `phrase`.
#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, settings: &[(&str, &str)], phrase: &str) {
    let message = try_files(&[bytes.as_ref()], settings)
        .unwrap_err()
        .to_string();
    assert!(message.contains(phrase), "{message}");
}
