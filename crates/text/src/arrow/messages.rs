//! Reads the messages of an Arrow file, and checks the lengths in them.
//!
//! Arrow's own readers allocate whatever a length asks for, and a failed allocation ends the
//! process. So they only get messages that were checked here.

use std::io::{BufRead, Read, Seek, SeekFrom};

use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::ipc::reader::read_footer_length;
use datafusion::arrow::ipc::{self, Block};
use datafusion::common::Result;

use super::damaged;

/// The most bytes that are allocated on the word of a length, before the bytes have arrived.
const TRUSTED_BYTES: usize = 64 << 20;
/// The bytes that come before the length of a message, in files from Arrow 0.15 on.
const MARKER: [u8; 4] = [0xff; 4];

/// One message: a schema, a dictionary or a batch.
///
/// ```text
/// | marker | length | metadata | body |
///                   `-- start
/// ```
pub(super) struct Message {
    pub bytes: Buffer,
    /// The lengths of the body and of all before it, in the form that Arrow's decoder takes.
    pub block: Block,
    /// The offset of the metadata in `bytes`.
    start: usize,
}

impl Message {
    /// Reads the next message. Returns `None` at the end of a stream.
    pub fn read(source: &mut impl BufRead) -> Result<Option<Self>> {
        if source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        append(source, 4, &mut bytes)?;
        if bytes == MARKER {
            append(source, 4, &mut bytes)?;
        }
        let start = bytes.len();
        let length = bytes.last_chunk().copied().map_or(0, i32::from_le_bytes);
        if length == 0 {
            return match source.fill_buf()?.iter().all(|&byte| byte == 0) {
                true => Ok(None),
                false => Err(damaged("more follows the end of its stream")),
            };
        }

        append(source, length.into(), &mut bytes)?;
        let before_body = i32::try_from(bytes.len()).map_err(damaged)?;
        let body = metadata(&bytes[start..])?.bodyLength();
        append(source, body, &mut bytes)?;
        let message = Self {
            bytes: Buffer::from_vec(bytes),
            block: Block::new(0, before_body, body),
            start,
        };
        message.check().map(|()| Some(message))
    }

    pub fn metadata(&self) -> Result<ipc::Message<'_>> {
        metadata(&self.bytes[self.start..])
    }

    /// Fails if the message's count of rows is not that of its first column, or if some buffer
    /// lies outside the body or would decompress to more than can be allocated.
    fn check(&self) -> Result<()> {
        let metadata = self.metadata()?;
        let of_dictionary = || metadata.header_as_dictionary_batch()?.data();
        let Some(batch) = metadata.header_as_record_batch().or_else(of_dictionary) else {
            return Ok(());
        };
        let first = batch.nodes().and_then(|nodes| nodes.iter().next());
        if batch.length() < 0 || first.is_some_and(|node| node.length() != batch.length()) {
            return Err(damaged("its counts of rows disagree"));
        }

        let body = &self.bytes[self.block.metaDataLength() as usize..];
        for buffer in batch.buffers().into_iter().flatten() {
            let stored = (body.get(buffer.offset() as usize..))
                .and_then(|rest| rest.get(..buffer.length() as usize))
                .ok_or_else(|| damaged("a buffer lies outside its batch"))?;
            // A compressed buffer starts with its length once it is decompressed.
            let prefix = stored
                .first_chunk()
                .filter(|_| batch.compression().is_some());
            let length = prefix.copied().map_or(0, i64::from_le_bytes);
            if usize::try_from(length).is_ok_and(|length| !can_allocate(length)) {
                return Err(damaged("a buffer is larger than the memory"));
            }
        }
        Ok(())
    }
}

/// Returns the bytes of the footer of a file in Arrow's file format.
pub(super) fn footer(file: &mut (impl Read + Seek)) -> Result<Vec<u8>> {
    let mut end = [0; 10];
    let end_start = file.seek(SeekFrom::End(-10)).map_err(|_| cut_short())?;
    file.read_exact(&mut end)?;
    let length = read_footer_length(end).map_err(|_| cut_short())?;
    let start = end_start.checked_sub(length as u64).ok_or_else(cut_short)?;
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    append(file, length as i64, &mut bytes)?;
    Ok(bytes)
}

fn metadata(bytes: &[u8]) -> Result<ipc::Message<'_>> {
    ipc::root_as_message(bytes).map_err(|_| damaged("a message cannot be parsed"))
}

/// Appends exactly `length` bytes of `source` to `bytes`.
fn append(source: &mut impl Read, length: i64, bytes: &mut Vec<u8>) -> Result<()> {
    let length = usize::try_from(length).map_err(|_| damaged("a length is negative"))?;
    bytes.reserve(length.min(TRUSTED_BYTES));
    match source.take(length as u64).read_to_end(bytes)? == length {
        true => Ok(()),
        false => Err(cut_short()),
    }
}

/// Returns whether the allocator grants `length` bytes. They are not touched, so this is quick.
fn can_allocate(length: usize) -> bool {
    let mut trial = Vec::<u8>::new();
    let is_granted = length <= TRUSTED_BYTES || trial.try_reserve_exact(length).is_ok();
    // The compiler may remove an allocation that nothing uses, and take it to have succeeded.
    std::hint::black_box(trial);
    is_granted
}

fn cut_short() -> datafusion::common::DataFusionError {
    damaged("it may be cut short")
}
