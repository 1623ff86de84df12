//! How to write one more file for a table, so that it is read back as it was written.

use std::sync::Arc;

use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use encoding_rs::UTF_8;

use super::options::Options;
use super::reading::{Content, Reading};
use super::values::Mark;

pub struct Appending {
    pub format: Arc<dyn FileFormat>,
    /// Whether it is CSV with commas, whatever the table's other files have.
    pub has_commas: bool,
}

impl Appending {
    /// For a table whose first file is read like this.
    pub fn to(first: &Reading, options: &Options) -> Result<Self> {
        let refuse = |obstacles: &[(&str, bool)]| match obstacles.iter().find(|found| found.1) {
            Some((setting, _)) => not_impl_err!(
                "new rows would not be read back as written under skyline.text.{setting}. Declare \
                 the table with CREATE EXTERNAL TABLE to insert into it"
            ),
            None => Ok(()),
        };
        let encoding = ("encoding", options.encoding.is_some_and(|set| set != UTF_8));

        let (format, has_commas): (Arc<dyn FileFormat>, _) = match &first.content {
            Content::Arrow(_) => (Arc::new(ArrowFormat), false),
            Content::Json(..) => {
                refuse(&[
                    encoding,
                    ("records", options.records.is_some()),
                    ("orient", options.orient.flatten().is_some()),
                ])?;
                (Arc::new(JsonFormat::default()), false)
            }
            Content::Csv(_, plan) => {
                // Files with one separator are taken to spell values alike, so plain numbers go
                // under another one than ornate numbers have.
                let delimiter = match (options.delimiter, plan.plain_delimiter()) {
                    (Some(delimiter), _) | (_, Some(delimiter @ (b';' | b'\t' | b'|'))) => {
                        delimiter
                    }
                    _ => b',',
                };
                let clashes = plan.plain_delimiter().is_none() && plan.delimiter() == delimiter;
                if clashes && options.decimal.is_none() {
                    return not_impl_err!(
                        "its numbers have decimal commas or percent signs, which new rows would lack"
                    );
                }
                refuse(&[
                    encoding,
                    ("decimal", clashes || options.decimal == Some(Mark::Comma)),
                    ("delimiter", delimiter == b' '),
                    ("quote", options.quote == Some(None)),
                    ("escape", options.escape == Some(true)),
                    ("comment", options.comment.flatten().is_some()),
                    ("skip", options.skip > Some(0)),
                    ("header", options.header > Some(1)),
                    ("footer", options.footer > Some(0)),
                ])?;
                let format = CsvFormat::default()
                    .with_delimiter(delimiter)
                    .with_quote(options.quote.flatten().unwrap_or(b'"'))
                    .with_has_header(options.header != Some(0));
                (Arc::new(format), delimiter == b',')
            }
        };
        Ok(Self { format, has_commas })
    }
}
