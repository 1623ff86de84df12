//! Checks and unpacks the container of an Avro file, so that `arrow-avro` need only decode records.
//!
//! ```text
//! | header, with the schema and a sync marker | block | block | ...
//! block:   | count of records | size | the records, compressed | the sync marker |
//! ```
//!
//! `arrow-avro` believes a container. It takes a block that is cut short for the end of the file,
//! never ends on a block that has more records than its count, and panics on a short Snappy block.

use std::io::Read;

use arrow_avro::compression::CompressionCodec;
use arrow_avro::reader::HeaderInfo;
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, exec_datafusion_err, exec_err, not_impl_err};

/// The most bytes that one file of metadata may unpack to. Writers aim at a few megabytes.
const MOST_UNPACKED: usize = 1 << 30;
/// No Snappy block unpacks to more than this many times its size.
const MOST_SNAPPY_RATIO: usize = 32;

/// The records of all blocks of a file, still encoded.
#[derive(Default)]
pub(super) struct Blocks {
    /// The number of records that the blocks claim to have.
    pub count: usize,
    records: Vec<u8>,
}

impl Blocks {
    /// Unpacks all blocks of `file`, which starts with `header`.
    pub fn read(file: &[u8], header: &HeaderInfo) -> Result<Self> {
        let (codec, sync) = (
            header.compression().map_err(ArrowError::from)?,
            header.sync(),
        );
        let (mut blocks, mut rest) = (Self::default(), &file[header.header_len() as usize..]);
        while !rest.is_empty() {
            let Some((count, packed)) = take_block(&mut rest, &sync) else {
                return exec_err!("it is cut short, or damaged");
            };
            let before = blocks.records.len();
            unpack(packed, codec, &mut blocks.records)?;
            // Each of Iceberg's records takes at least a byte.
            let size = blocks.records.len() - before;
            if count > size || count == 0 && size > 0 {
                return exec_err!("it is damaged: a block of {size} bytes claims {count} records");
            }
            blocks.count += count;
        }
        Ok(blocks)
    }

    /// Returns an Avro file with `schema` that has all records in one block, without compression.
    ///
    /// The block claims twice its count. A reader whose batches have [`Self::count`] rows so ends
    /// after one batch if that count is right. If it is too low, the reader fails or gives a second
    /// batch, and does not loop.
    pub fn as_one_block(&self, schema: &str) -> Vec<u8> {
        let (mut file, sync) = (b"Obj\x01".to_vec(), [0; 16]);
        let put_sized = |file: &mut Vec<u8>, bytes: &[u8]| {
            put_long(file, bytes.len());
            file.extend_from_slice(bytes);
        };
        put_long(&mut file, 1);
        put_sized(&mut file, b"avro.schema");
        put_sized(&mut file, schema.as_bytes());
        put_long(&mut file, 0);
        file.extend(sync);
        if self.count > 0 {
            put_long(&mut file, 2 * self.count);
            put_sized(&mut file, &self.records);
            file.extend(sync);
        }
        file
    }
}

/// Returns the value that the header at the start of an Avro file has for `key`.
pub(super) fn header_value(header: &[u8], key: &str) -> Option<String> {
    let mut sized_key = Vec::new();
    put_long(&mut sized_key, key.len());
    sized_key.extend(key.as_bytes());
    let at = header
        .windows(sized_key.len())
        .position(|at| at == sized_key)?;
    let mut rest = &header[at + sized_key.len()..];
    let len = take_long(&mut rest)?;
    Some(String::from_utf8_lossy(rest.get(..len)?).into())
}

/// Takes one whole block from the start of `rest`, and returns its count and its packed records.
fn take_block<'a>(rest: &mut &'a [u8], sync: &[u8]) -> Option<(usize, &'a [u8])> {
    let (count, size) = (take_long(rest)?, take_long(rest)?);
    let packed = rest.split_off(..size)?;
    *rest = rest.strip_prefix(sync)?;
    Some((count, packed))
}

/// Takes a number that is not negative from the start of `rest`. Avro doubles a number to make room
/// for its sign, and stores seven bits in each byte, the lowest first.
fn take_long(rest: &mut &[u8]) -> Option<usize> {
    let len = rest.iter().take(9).position(|&byte| byte < 128)? + 1;
    let bytes = rest.split_off(..len)?.iter().rev();
    let doubled = bytes.fold(0, |high, &byte| high << 7 | u64::from(byte & 127));
    usize::try_from(doubled / 2)
        .ok()
        .filter(|_| doubled % 2 == 0)
}

/// Appends a number in the form that [`take_long`] reads.
fn put_long(file: &mut Vec<u8>, number: usize) {
    let mut rest = 2 * number;
    while rest >= 128 {
        file.push(rest as u8 | 128);
        rest >>= 7;
    }
    file.push(rest as u8);
}

/// Appends the records of one block to `records`.
fn unpack(packed: &[u8], codec: Option<CompressionCodec>, records: &mut Vec<u8>) -> Result<()> {
    match codec {
        None => read_bounded(packed, records),
        Some(CompressionCodec::Deflate) => {
            read_bounded(flate2::bufread::DeflateDecoder::new(packed), records)
        }
        Some(CompressionCodec::ZStandard) => {
            read_bounded(zstd::Decoder::with_buffer(packed)?, records)
        }
        Some(CompressionCodec::Snappy) => {
            let damaged = || exec_datafusion_err!("it is damaged: a Snappy block does not unpack");
            read_bounded(
                unpack_snappy(packed).ok_or_else(damaged)?.as_slice(),
                records,
            )
        }
        Some(other) => not_impl_err!("Avro files with {other:?} compression are not supported"),
    }
}

/// Unpacks a Snappy block, which ends with the CRC-32 of its unpacked bytes.
fn unpack_snappy(block: &[u8]) -> Option<Vec<u8>> {
    let (packed, checksum) = block.split_last_chunk()?;
    if snap::raw::decompress_len(packed).ok()? > MOST_SNAPPY_RATIO * packed.len() {
        return None;
    }
    let unpacked = snap::raw::Decoder::new().decompress_vec(packed).ok()?;
    let mut crc = flate2::Crc::new();
    crc.update(&unpacked);
    (crc.sum() == u32::from_be_bytes(*checksum)).then_some(unpacked)
}

/// Appends all that `source` gives to `bytes`, unless that grows larger than any file of metadata.
pub(super) fn read_bounded(source: impl Read, bytes: &mut Vec<u8>) -> Result<()> {
    let room = MOST_UNPACKED - bytes.len();
    let read = source.take(room as u64 + 1).read_to_end(bytes);
    match read.map_err(|error| exec_datafusion_err!("it is damaged: {error}"))? > room {
        true => exec_err!("it unpacks to more than {} MiB", MOST_UNPACKED >> 20),
        false => Ok(()),
    }
}
