//! Reads one file in the way that its inspection settled.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::stream::BoxStream;
use object_store::{ObjectMeta, ObjectStore};
use serde::{Deserialize, Serialize};

use super::encoding::Charset;
use super::kind::Kind;
use super::unpack::unpack;
use super::window::Window;
use super::{arrow, csv, json, worker};

/// All that is needed to read a file, also in another process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The file to take from an archive.
    pub(super) member: Option<String>,
    pub(super) content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Content {
    Csv(Charset, csv::Plan),
    Json(Charset, json::Plan),
    /// With the names of its columns.
    Arrow(Vec<String>),
}

impl Reading {
    pub fn kind(&self) -> Kind {
        match self.content {
            Content::Csv(..) => Kind::Csv,
            Content::Json(..) => Kind::Json,
            Content::Arrow(_) => Kind::Arrow,
        }
    }
}

/// The file's rows, with the columns that `schema` names. One that the file lacks is NULL.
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
                Content::Csv(charset, plan) => csv::read(
                    Window::new(bytes, charset)?,
                    plan,
                    &schema,
                    batch_size,
                    emit,
                ),
                Content::Json(charset, plan) => json::read(
                    Window::new(bytes, charset)?,
                    plan,
                    &schema,
                    batch_size,
                    emit,
                ),
                Content::Arrow(names) => {
                    let is_wanted =
                        |&place: &usize| schema.column_with_name(&names[place]).is_some();
                    let columns = (0..names.len()).filter(is_wanted).collect();
                    arrow::read(object, bytes, columns, &schema, batch_size, emit)
                }
            }
        })
    })
}
