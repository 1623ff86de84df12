//! Chooses how `INSERT` writes one more file for a table, so that the new rows are read back as
//! they were written.

use std::sync::Arc;

use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use encoding_rs::UTF_8;

use super::options::TextOptions;
use super::reading::{FormatReading, Reading};
use super::values::DecimalMark;

/// The format in which to add a file to a table.
pub struct AppendFormat {
    /// DataFusion's format that writes the file.
    pub format: Arc<dyn FileFormat>,
    /// Whether the new file is CSV with commas, whatever separator the table's other files have.
    pub has_commas: bool,
}

impl AppendFormat {
    /// Chooses the format for a table whose first file is read as `first`.
    ///
    /// Fails if the new rows would be misread. For example, `options` apply to all files, so under
    /// `skip` or `footer` the new file would lose rows.
    pub fn to(first: &Reading, options: &TextOptions) -> Result<Self> {
        // Each obstacle is the name of a setting, and whether its value is in the way.
        let refuse = |obstacles: &[(&str, bool)]| match obstacles.iter().find(|found| found.1) {
            Some((setting, _)) => not_impl_err!(
                "new rows would not be read back as written under skyline.text.{setting}. Declare \
                 the table with CREATE EXTERNAL TABLE to insert into it"
            ),
            None => Ok(()),
        };
        let encoding = ("encoding", options.encoding.is_some_and(|set| set != UTF_8));

        let (format, has_commas): (Arc<dyn FileFormat>, _) = match &first.content {
            FormatReading::Arrow(_) => (Arc::new(ArrowFormat), false),
            FormatReading::Json(..) => {
                refuse(&[
                    encoding,
                    ("records", options.records.is_some()),
                    ("orient", options.orient.flatten().is_some()),
                ])?;
                (Arc::new(JsonFormat::default()), false)
            }
            FormatReading::Csv(_, csv) | FormatReading::Workbook(_, csv) => {
                // Files with one separator are taken to spell values alike, and the writer spells
                // numbers plainly. So the new file takes the first file's separator only if plain
                // numbers mean the same there. Beside `1;9,5`, for example, it gets commas.
                let delimiter = match (options.delimiter, csv.plain_delimiter()) {
                    (Some(delimiter), _) | (_, Some(delimiter @ (b';' | b'\t' | b'|'))) => {
                        delimiter
                    }
                    _ => b',',
                };
                let clashes = csv.plain_delimiter().is_none() && csv.delimiter() == delimiter;
                if clashes && options.decimal.is_none() {
                    return not_impl_err!(
                        "its numbers have decimal commas or percent signs, which new rows would lack"
                    );
                }
                refuse(&[
                    encoding,
                    (
                        "decimal",
                        clashes || options.decimal == Some(DecimalMark::Comma),
                    ),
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
