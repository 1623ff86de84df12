//! Encodes schemas and batches as Flight messages, in types and sizes that every client can read.

use std::sync::Arc;

use arrow_flight::utils::batches_to_flight_data;
use arrow_flight::{FlightData, IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::writer::IpcWriteOptions;
use datafusion::execution::SessionState;

type Result<T> = std::result::Result<T, ArrowError>;

/// The largest message to send, with a margin below the 4 MiB that gRPC clients accept by default.
const MOST_MESSAGE_BYTES: usize = 3 << 20;

/// The types that a client is sent, and is asked for as parameters.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum TypeSet {
    /// The Arrow types that every driver can read.
    #[default]
    Arrow,
    /// Only those of them that the JDBC driver gets right. With the others it gives wrong values,
    /// and no error: it reads the unsigned byte 200 as -56, for one.
    Jdbc,
}

impl TypeSet {
    /// Returns the set that the client's settings have chosen for `state`.
    pub fn of(state: &SessionState) -> Self {
        (state.config().get_extension()).map_or_else(Self::default, |types| *types)
    }
}

/// Returns the field that clients are told, and whose type the values are cast to.
///
/// The field has no dictionary, which might not fit in a message, and no type that is not in
/// `types`.
pub(super) fn field(planned: &Field, types: TypeSet) -> Field {
    // These types keep their NULLs outside the array's own validity bitmap, so they can hold NULLs
    // even in a field that claims to be non-nullable.
    let hides_nulls = matches!(
        planned.data_type(),
        DataType::Dictionary(..) | DataType::RunEndEncoded(..) | DataType::Null
    );
    plain_field(planned, types).with_nullable(planned.is_nullable() || hides_nulls)
}

fn plain_field(field: &Field, types: TypeSet) -> Field {
    field
        .clone()
        .with_data_type(plain(field.data_type(), types))
}

/// Returns the type that `data_type` is sent as, which holds the same values without loss.
fn plain(data_type: &DataType, types: TypeSet) -> DataType {
    use DataType::*;
    let inner = |field: &FieldRef| Arc::new(plain_field(field, types));
    let is_jdbc = types == TypeSet::Jdbc;
    match data_type {
        UInt8 if is_jdbc => Int16,
        UInt16 if is_jdbc => Int32,
        UInt32 if is_jdbc => Int64,
        UInt64 if is_jdbc => Decimal128(20, 0),
        // `getTimestamp` adds the offset of any other zone twice.
        Timestamp(unit, Some(_)) if is_jdbc => Timestamp(*unit, Some("UTC".into())),
        Utf8View => Utf8,
        BinaryView => Binary,
        Float16 => Float32,
        Decimal32(digits, scale) | Decimal64(digits, scale) => Decimal128(*digits, *scale),
        Dictionary(_, values) => plain(values, types),
        RunEndEncoded(_, values) => plain(values.data_type(), types),
        List(field) | ListView(field) => List(inner(field)),
        LargeList(field) | LargeListView(field) => LargeList(inner(field)),
        FixedSizeList(field, len) => FixedSizeList(inner(field), *len),
        Map(entries, sorted) => Map(inner(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(inner).collect()),
        other => other.clone(),
    }
}

/// Returns the message that starts a stream of batches.
pub(super) fn schema_message(schema: &Schema) -> FlightData {
    SchemaAsIpc::new(schema, &IpcWriteOptions::default()).into()
}

/// Encodes `schema` for a reply that has it as a field, as that of `GetSchema` does.
pub(super) fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default()))
        .map(|message| message.0)
}

/// Casts `batch` to the types of `schema`, and encodes it as one message or several.
pub(super) fn messages(schema: &SchemaRef, batch: &RecordBatch) -> Result<Vec<FlightData>> {
    let columns = batch.columns().iter().zip(schema.fields());
    let columns = columns
        .map(|(column, field)| cast(column, field.data_type()))
        .collect::<Result<_>>()?;
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    split(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &rows,
    )?)
}

/// Encodes `batch` as messages of at most [`MOST_MESSAGE_BYTES`], unless a single row is larger.
///
/// Rows may differ widely in size, so this measures the encoded batch. One that is too large is
/// sliced into parts of about half the limit, and each part is measured again.
fn split(batch: RecordBatch) -> Result<Vec<FlightData>> {
    let rows = batch.num_rows();
    // The first message is the schema, which the caller sends only once.
    let messages = batches_to_flight_data(batch.schema_ref(), vec![batch.clone()])?.split_off(1);
    let bytes: usize = messages
        .iter()
        .map(|message| message.data_header.len() + message.data_body.len())
        .sum();
    if bytes <= MOST_MESSAGE_BYTES || rows <= 1 {
        return Ok(messages);
    }
    drop(messages);
    let step = rows.div_ceil(bytes.div_ceil(MOST_MESSAGE_BYTES / 2));
    let parts = (0..rows)
        .step_by(step)
        .map(|start| split(batch.slice(start, step.min(rows - start))));
    Ok(parts.collect::<Result<Vec<_>>>()?.concat())
}
