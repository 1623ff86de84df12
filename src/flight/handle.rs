//! The content of tickets and of the handles of prepared statements.
//!
//! A handle holds the statement itself, so the server keeps nothing that a client could abandon. A
//! handle is not trusted either: its SQL is checked each time that it comes back.

use std::io::Cursor;

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::sql::server::PeekableFlightDataStream;
use bytes::Bytes;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use prost::Message;
use tonic::Status;

use super::Result;
use super::settings::Settings;
use super::status::invalid;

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

    /// Decodes the bound parameter values, in the order `$1`, `$2` and so on.
    pub fn parameters(&self) -> Result<Vec<ScalarValue>> {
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
        let columns = row.iter().flat_map(|row| row.columns());
        columns
            .map(|column| {
                ScalarValue::try_from_array(column, 0)
                    .map(unwrapped)
                    .map_err(invalid)
            })
            .collect()
    }
}

/// Returns the value inside a union, and any other value unchanged. Some drivers send every
/// parameter in a union of all the types that they know.
fn unwrapped(value: ScalarValue) -> ScalarValue {
    match value {
        ScalarValue::Union(inner, ..) => inner.map_or(ScalarValue::Null, |(_, value)| *value),
        plain => plain,
    }
}
