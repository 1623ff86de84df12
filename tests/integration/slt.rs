//! Runs the sqllogictest files in `tests/slt`.
//!
//! A record that needs a feature says `onlyif tables`, or `onlyif arrays` if it has a literal such
//! as `[1, 2]`.

use async_trait::async_trait;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::{session, try_run};

struct Database {
    context: SessionContext,
    /// What `SCRATCH` in a statement stands for.
    scratch: tempfile::TempDir,
}

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let sql = sql.replace("SCRATCH", self.scratch.path().to_str().unwrap());
        let options = FormatOptions::new().with_null("NULL");
        let mut rows = Vec::new();
        for batch in try_run(&self.context, &sql).await? {
            let columns = batch
                .columns()
                .iter()
                .map(|column| ArrayFormatter::try_new(column, &options).unwrap());
            let columns: Vec<_> = columns.collect();
            for row in 0..batch.num_rows() {
                let values: Vec<_> = columns
                    .iter()
                    .map(|column| column.value(row).to_string())
                    .collect();
                // A plan is one value of many lines.
                rows.extend(values.join(" ").lines().map(|line| vec![line.to_owned()]));
            }
        }
        Ok(DBOutput::Rows {
            types: Vec::new(),
            rows,
        })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
async fn sql_behaves_as_the_slt_files_say() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/slt")).unwrap();
    let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "slt"));
    assert!(!files.is_empty());
    let mut failures = Vec::new();
    for file in files {
        let mut runner = Runner::new(|| async {
            Ok(Database {
                context: session(4),
                scratch: tempfile::tempdir()?,
            })
        });
        if cfg!(feature = "tables") {
            runner.add_label("tables");
        }
        // The feature `cli` turns on DataFusion's `nested_expressions`.
        if cfg!(feature = "cli") {
            runner.add_label("arrays");
        }
        for record in sqllogictest::parse_file(&file).unwrap() {
            failures.extend(
                runner
                    .run_async(record)
                    .await
                    .err()
                    .map(|error| error.to_string()),
            );
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
