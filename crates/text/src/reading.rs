//! The second step of reading a table: streams one file in the way that its inspection found.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::stream::BoxStream;
use object_store::{ObjectMeta, ObjectStore};
use serde::{Deserialize, Serialize};

use super::encoding::Charset;
use super::kind::TextFormat;
use super::unpack::unpack;
use super::window::TextWindow;
use super::workbook::{Sheet, Workbook};
use super::{arrow, csv, json, worker};

/// All that is needed to read one file: its format, encoding and layout, and how its values are
/// written. [`inspect`](crate::inspect) makes it, and [`read`] follows it, possibly in another
/// process of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The name of the table's file inside a zip archive.
    pub(super) member: Option<String>,
    pub(super) content: FormatReading,
}

/// The part of a `Reading` that depends on the file's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum FormatReading {
    Csv(Charset, csv::CsvReading),
    Json(Charset, json::JsonReading),
    Workbook(Sheet, csv::CsvReading),
    /// An Arrow file, with the names of its columns in the file's order.
    Arrow(Vec<String>),
}

impl Reading {
    /// Returns the file's format.
    pub fn kind(&self) -> TextFormat {
        match self.content {
            FormatReading::Csv(..) => TextFormat::Csv,
            FormatReading::Json(..) => TextFormat::Json,
            FormatReading::Workbook(..) => TextFormat::Workbook,
            FormatReading::Arrow(_) => TextFormat::Arrow,
        }
    }
}

/// Streams the rows of `file` in batches of at most `batch_size` rows.
///
/// The batches have the columns of `schema`, which are matched by name. A column that the file
/// lacks is NULL. The stream must be polled in a Tokio runtime, and dropping it stops the read.
///
/// The stream fails, with the file's name, if a value does not fit its column or the file is no
/// longer the version that `file` describes.
pub fn read(
    store: Arc<dyn ObjectStore>,
    file: &ObjectMeta,
    reading: &Reading,
    schema: SchemaRef,
    batch_size: usize,
) -> BoxStream<'static, Result<RecordBatch>> {
    let (reading, batch_size) = (reading.clone(), batch_size.max(1));
    worker::spawn(store, file.clone(), move |object, emit| {
        unpack(object, reading.member.as_deref(), |bytes| {
            match &reading.content {
                FormatReading::Csv(charset, details) => csv::read(
                    TextWindow::new(bytes, charset)?,
                    details,
                    &schema,
                    batch_size,
                    emit,
                ),
                FormatReading::Json(charset, details) => json::read(
                    TextWindow::new(bytes, charset)?,
                    details,
                    &schema,
                    batch_size,
                    emit,
                ),
                FormatReading::Workbook(sheet, details) => {
                    let mut workbook = Workbook::open(object, bytes)?;
                    csv::read(workbook.window(sheet)?, details, &schema, batch_size, emit)
                }
                FormatReading::Arrow(names) => {
                    let is_wanted =
                        |&place: &usize| schema.column_with_name(&names[place]).is_some();
                    let columns = (0..names.len()).filter(is_wanted).collect();
                    arrow::read(object, bytes, columns, &schema, batch_size, emit)
                }
            }
        })
    })
}
