//! The content of tickets and of the handles of prepared statements.
//!
//! A handle holds the statement itself, so the server keeps nothing that a client could abandon. A
//! handle is not trusted either: its SQL is checked each time that it comes back.

use std::io::Cursor;

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::sql::server::PeekableFlightDataStream;
use bytes::Bytes;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use prost::Message;
use tonic::Status;

use super::Result;
use super::settings::Settings;
use super::status::invalid;
use super::views::View;

/// A statement with its parameters and settings, which travels to the client and back as protobuf.
#[derive(Clone, Message)]
pub(super) struct StatementHandle {
    #[prost(string, tag = "1")]
    pub sql: String,
    /// One row of parameter values as an Arrow IPC stream, or empty if none are bound.
    #[prost(bytes = "vec", tag = "2")]
    parameters: Vec<u8>,
    /// The settings to run the statement with. Only a ticket has any, because a ticket may be
    /// redeemed on another connection.
    #[prost(btree_map = "string, string", tag = "3")]
    pub settings: Settings,
    /// The temporary views that the statement reads. Only a ticket has any, for the same reason.
    #[prost(message, repeated, tag = "4")]
    pub views: Vec<View>,
}

impl StatementHandle {
    pub fn new(sql: String) -> Self {
        Self {
            sql,
            ..Self::default()
        }
    }

    pub fn from_bytes(bytes: Bytes) -> Result<Self> {
        Self::decode(bytes).map_err(|_| {
            Status::invalid_argument("the handle or ticket is not one of this server's")
        })
    }

    pub fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// Replaces the parameters with those in the messages of a `DoPut`. Fails on more than one row.
    pub async fn bind(mut self, messages: PeekableFlightDataStream) -> Result<Self> {
        // A message may carry only the descriptor, and no Arrow data to decode.
        let messages =
            messages.try_filter(|message| std::future::ready(!message.data_header.is_empty()));
        let mut batches =
            FlightRecordBatchStream::new_from_flight_data(messages.map_err(FlightError::from));
        self.parameters.clear();
        while let Some(batch) = batches.try_next().await.map_err(invalid)? {
            match (batch.num_rows(), self.parameters.is_empty()) {
                (0, _) => {}
                (1, true) => {
                    let mut writer =
                        StreamWriter::try_new(&mut self.parameters, batch.schema_ref())
                            .map_err(invalid)?;
                    writer
                        .write(&batch)
                        .and_then(|()| writer.finish())
                        .map_err(invalid)?;
                }
                _ => {
                    return Err(Status::invalid_argument(
                        "a query takes one row of parameters",
                    ));
                }
            }
        }
        Ok(self)
    }

    /// Decodes the bound parameter values, in the order `$1`, `$2` and so on. `names` are the
    /// names of those parameters, or empty if they have none.
    pub fn parameters(&self, names: &[String]) -> Result<Vec<ScalarValue>> {
        if self.parameters.is_empty() {
            return Ok(Vec::new());
        }
        let mut batches =
            StreamReader::try_new(Cursor::new(&self.parameters), None).map_err(invalid)?;
        let row = batches
            .next()
            .transpose()
            .map_err(invalid)?
            .filter(|batch| batch.num_rows() == 1);
        let Some(row) = row else {
            return Ok(Vec::new());
        };
        let value = |column| ScalarValue::try_from_array(row.column(column), 0).map(unwrapped);
        let columns = columns_of(names, row.schema_ref())?.into_iter();
        columns.map(|at| value(at).map_err(invalid)).collect()
    }
}

/// Returns the index in `row` of the value of each parameter.
///
/// A parameter such as `$price` takes the column `price` or `$price`. Drivers that bind by position
/// give their columns numbers or no names, and those are taken in order.
fn columns_of(names: &[String], row: &Schema) -> Result<Vec<usize>> {
    let bare = |name: &str| name.trim_start_matches('$').to_owned();
    let columns: Vec<_> = row.fields().iter().map(|f| bare(f.name())).collect();
    let is_number = |name: &String| name.bytes().all(|byte| byte.is_ascii_digit());
    if names.is_empty() || columns.iter().all(is_number) {
        return Ok((0..columns.len()).collect());
    }
    let find = |name: &String| {
        let found = columns.iter().position(|column| *column == bare(name));
        found.ok_or_else(|| {
            let given = columns.join(", ");
            invalid(format!("no value is given for {name}, only for {given}"))
        })
    };
    names.iter().map(find).collect()
}

/// Returns the value inside a union, and any other value unchanged. Some drivers send every
/// parameter in a union of all the types that they know.
fn unwrapped(value: ScalarValue) -> ScalarValue {
    match value {
        ScalarValue::Union(inner, ..) => inner.map_or(ScalarValue::Null, |(_, value)| *value),
        plain => plain,
    }
}
