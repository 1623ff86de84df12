//! Reads Arrow's own formats: the file format, also called Feather, and the stream format.
//!
//! These state their own schema, so nothing is guessed.

mod messages;

use std::fmt::Display;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::arrow::ipc::reader::FileDecoder;
use datafusion::arrow::ipc::{self, MessageHeader, MetadataVersion};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};

use self::messages::Message;
use super::counted_batch;
use super::kind::ARROW_FILE;
use super::object::BlockingObject;
use super::panics::catch_quietly;
use super::unpack::Unpacked;
use super::worker::Emit;

/// Returns the schema that the file states.
pub(super) fn schema(object: &BlockingObject, bytes: Unpacked) -> Result<SchemaRef> {
    Ok(open(object, bytes)?.schema)
}

/// Emits the file's rows as batches of `schema`. `columns` are the indices in the file of the
/// columns that `schema` wants.
pub(super) fn read(
    object: &BlockingObject,
    bytes: Unpacked,
    columns: Vec<usize>,
    schema: &SchemaRef,
    batch_size: usize,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    let file = open(object, bytes)?;
    // Under V1 the decoder follows each message's own version, which may differ from the footer's.
    let mut decoder = FileDecoder::new(file.schema, MetadataVersion::V1).with_projection(columns);
    for message in file.messages {
        let message = message?;
        let Message { block, bytes, .. } = &message;
        if message.metadata()?.header_type() == MessageHeader::DictionaryBatch {
            decoded(|| decoder.read_dictionary(block, bytes))??;
            continue;
        }
        let batch = decoded(|| decoder.read_record_batch(block, bytes))??;
        let batch = conform(&batch.ok_or_else(|| damaged("a batch is missing"))?, schema)?;
        for start in (0..batch.num_rows()).step_by(batch_size) {
            emit(batch.slice(start, batch_size.min(batch.num_rows() - start)))?;
        }
    }
    Ok(())
}

/// An open file, in either format.
struct ArrowFile<'a> {
    schema: SchemaRef,
    /// The dictionaries and the batches, in the order in which they must be decoded.
    messages: Box<dyn Iterator<Item = Result<Message>> + 'a>,
}

/// Opens a file in whichever of the two formats it has.
fn open<'a>(object: &BlockingObject, mut bytes: Unpacked<'a>) -> Result<ArrowFile<'a>> {
    if !bytes.head.starts_with(ARROW_FILE) {
        return open_stream(bytes);
    }
    if !bytes.is_compressed {
        return open_file(object.open());
    }
    // The file format is read from its footer, and a decompressor cannot seek.
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut bytes, &mut copy)?;
    open_file(copy)
}

/// Opens the stream format, whose first message has the schema.
fn open_stream<'a>(stream: impl Read + 'a) -> Result<ArrowFile<'a>> {
    let mut stream = BufReader::new(stream);
    let first = Message::read(&mut stream)?.ok_or_else(|| damaged("it has no schema"))?;
    let first = first.metadata()?;
    let next = move || Message::read(&mut stream).transpose();
    Ok(ArrowFile {
        schema: converted(first.header_as_schema())?,
        messages: Box::new(std::iter::from_fn(next)),
    })
}

/// Opens the file format, whose footer has the schema and the place of each message.
fn open_file<'a>(mut file: impl Read + Seek + 'a) -> Result<ArrowFile<'a>> {
    let footer = messages::footer(&mut file)?;
    let footer =
        ipc::root_as_footer(&footer).map_err(|_| damaged("its footer cannot be parsed"))?;
    let batches = (footer.recordBatches()).ok_or_else(|| damaged("its footer has no batches"))?;
    let blocks: Vec<_> = (footer.dictionaries().into_iter().flatten().chain(batches))
        .copied()
        .collect();
    let mut file = BufReader::new(file);
    let message = move |block: ipc::Block| {
        // A step from the current position keeps what is buffered, and a store's open response.
        let step = block
            .offset()
            .saturating_sub(file.stream_position()? as i64);
        match step {
            0..=0xffff => file.seek_relative(step)?,
            _ => _ = file.seek(SeekFrom::Start(block.offset() as u64))?,
        }
        let message = Message::read(&mut file)?;
        let message = message.filter(|message| message.block.bodyLength() == block.bodyLength());
        message.ok_or_else(|| damaged("a batch is not where its footer says"))
    };
    Ok(ArrowFile {
        schema: converted(footer.schema())?,
        messages: Box::new(blocks.into_iter().map(message)),
    })
}

/// Converts a schema from the form in which a file stores it.
fn converted(schema: Option<ipc::Schema>) -> Result<SchemaRef> {
    let schema = schema.ok_or_else(|| damaged("it has no schema"))?;
    if !schema.endianness().equals_to_target_endianness() {
        return exec_err!("it was written with another byte order than this machine's");
    }
    match catch_quietly(|| ipc::convert::fb_to_schema(schema)) {
        Some(schema) => Ok(Arc::new(schema)),
        None => exec_err!(
            "it is damaged, or a column has a type that Arrow lacks, such as Polars' Int128: cast that column"
        ),
    }
}

/// Runs Arrow's decoder, which panics on some kinds of damage.
fn decoded<T>(decode: impl FnOnce() -> T) -> Result<T> {
    catch_quietly(decode).ok_or_else(|| damaged("a batch does not fit its schema"))
}

fn damaged(sign: impl Display) -> DataFusionError {
    exec_datafusion_err!("it is damaged: {sign}")
}

/// Takes the columns of `schema` from `batch` by name, and casts them to the schema's types. A
/// column that the batch lacks is NULL, and a value that cannot be cast is an error.
fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let column = |field: &FieldRef| match batch.column_by_name(field.name()) {
        Some(column) => cast_with_options(column, field.data_type(), &strict),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    };
    let columns = schema
        .fields()
        .iter()
        .map(column)
        .collect::<Result<_, _>>()?;
    counted_batch(schema.clone(), columns, batch.num_rows())
}
