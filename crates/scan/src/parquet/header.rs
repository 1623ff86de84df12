//! Parses the few fields of a page header that are needed to step over the page, or to read it
//! without the `parquet` crate, which keeps its own header type private.
//!
//! A header is a Thrift struct in the compact protocol, and the field numbers here are those of
//! `parquet.thrift`. Each field starts with a byte whose high half is the step from the previous
//! field's number, and whose low half is the field's type. Integers are zigzag varints:
//!
//! ```text
//! 15 00       field 1, i32      the page's type: a data page of version 1
//! 15 c8 01    field 2, i32      100 bytes when decompressed
//! 15 50       field 3, i32      40 bytes as stored
//! 2c ... 00   field 5, struct   the header of a version 1 data page: values, encoding, ...
//! 00          end of the header; the next page starts 40 bytes after this byte
//! ```
//!
//! A header does not state its own length, so callers parse a guessed number of bytes. The
//! invariant that makes this safe is that too few bytes give `None`, and that more bytes never
//! change a header that was parsed.
//!
//! No checksum covers a header, so this parser is stricter than the `parquet` crate's. Each known
//! field must have its type, each required one must be there, and the fields must agree.

use datafusion::common::{Result, exec_err};

/// The fields of a page header that this crate uses.
#[derive(Debug, Default)]
pub(super) struct PageHeader {
    /// The size of the header and the page's body together, which is the distance to the next page.
    pub bytes: u64,
    /// The size of the page's body as it is stored.
    pub stored_bytes: u64,
    /// The size of the page's body when it is decompressed.
    pub unpacked_bytes: u64,
    pub has_checksum: bool,
    /// The fields of a data page, or `None` for any other kind of page.
    pub data: Option<DataPageHeader>,
    /// The number of entries, if this is a dictionary page whose entries are plain.
    pub dictionary_entries: Option<u64>,
}

/// The fields that only the header of a data page has, in either version of the format.
#[derive(Debug, Default)]
pub(super) struct DataPageHeader {
    /// The number of values, with NULLs. In a column that is not repeated, it is the number of
    /// rows.
    pub values: u64,
    /// The number of rows, which only a page of version 2 states.
    pub rows: Option<u64>,
    pub encoding: ValueEncoding,
    pub layout: BodyLayout,
    /// The number of NULLs, if the header has statistics.
    pub nulls: Option<i64>,
    /// The lower bound of the values in the plain encoding, if the header has one.
    pub min: Option<Vec<u8>>,
    /// The upper bound of the values in the plain encoding, if the header has one.
    pub max: Option<Vec<u8>>,
}

/// How the body of a data page is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum BodyLayout {
    /// The body is compressed as a whole. Its definition levels, if any, are RLE after their length.
    V1,
    /// The body is of version 1, with levels in an encoding that only early writers used.
    #[default]
    Early,
    /// The levels take `level_bytes`, and are never compressed. A writer may leave the values
    /// uncompressed too, as pyarrow does where that would save nothing.
    V2 {
        level_bytes: u64,
        is_compressed: bool,
    },
}

/// How a data page stores its values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ValueEncoding {
    /// The values lie one after another.
    Plain,
    /// The page has codes, which are indices into the chunk's dictionary.
    Coded,
    /// The page has an encoding that only the `parquet` crate reads.
    #[default]
    Other,
}

/// Parses the page header at the start of `bytes`. Returns `None` if they end before it does.
pub(super) fn parse(bytes: &[u8]) -> Result<Option<PageHeader>> {
    let mut reader = ThriftReader { bytes, depth: 0 };
    match reader.header() {
        Ok(mut header) => {
            header.bytes += (bytes.len() - reader.bytes.len()) as u64;
            Ok(Some(header))
        }
        Err(ThriftError::Truncated) => Ok(None),
        Err(ThriftError::Corrupt) => exec_err!("a page header is corrupt"),
    }
}

/// Returns the length, with its header, of the bloom filter that `bytes` start. Old writers leave
/// that length out of the footer. Returns `None` if the header is cut short or corrupt.
pub(super) fn bloom_filter_bytes(bytes: &[u8]) -> Option<u64> {
    let (mut reader, mut bitmap) = (ThriftReader { bytes, depth: 0 }, None);
    let read = reader.fields(|reader, field, wire_type| match (field, wire_type) {
        (1, I32) => reader.count().map(|count| bitmap = Some(count)),
        _ => reader.skip(wire_type),
    });
    Some(read.ok().and(bitmap)? + (bytes.len() - reader.bytes.len()) as u64)
}

/// Why parsing stopped. More bytes may cure `Truncated`, but never `Corrupt`.
enum ThriftError {
    Truncated,
    Corrupt,
}

// These are the type codes of Thrift's compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const STRUCT: u8 = 12;

// These are the values of `Encoding` in `parquet.thrift`.
const PLAIN: u64 = 0;
const PLAIN_DICTIONARY: u64 = 2;
const RLE: u64 = 3;
const RLE_DICTIONARY: u64 = 8;
/// The deepest nesting that is skipped, so that a corrupt header cannot overflow the stack.
const MOST_DEPTH: usize = 8;

/// The fields that a struct had, as a bit for each number.
struct SeenFields(u16);

impl SeenFields {
    fn has(&self, mut fields: std::ops::RangeInclusive<u8>) -> bool {
        fields.all(|field| self.0 >> field & 1 == 1)
    }
}

fn require(is_sound: bool) -> Result<(), ThriftError> {
    is_sound.then_some(()).ok_or(ThriftError::Corrupt)
}

/// A cursor over bytes in Thrift's compact protocol.
struct ThriftReader<'a> {
    /// The bytes that have not been read yet.
    bytes: &'a [u8],
    /// How many calls of `skip` are under way.
    depth: usize,
}

impl<'a> ThriftReader<'a> {
    /// Reads a `PageHeader` struct. The result's `bytes` still lacks the header's own length.
    fn header(&mut self) -> Result<PageHeader, ThriftError> {
        let (mut page_type, mut header) = (0, PageHeader::default());
        let mut entries = 0;
        let seen = self.fields(|reader, field, wire_type| {
            match (field, wire_type) {
                (1, I32) => page_type = reader.count()?,
                (2, I32) => header.unpacked_bytes = reader.count()?,
                (3, I32) => header.stored_bytes = reader.count()?,
                (4, I32) => header.has_checksum = reader.integer().map(|_| true)?,
                (5, STRUCT) => header.data = Some(reader.data_page()?),
                (6, STRUCT) | (9.., _) => reader.skip(wire_type)?,
                (7, STRUCT) => {
                    let is_plain;
                    (entries, is_plain) = reader.dictionary()?;
                    header.dictionary_entries = is_plain.then_some(entries);
                }
                (8, STRUCT) => header.data = Some(reader.data_page_v2()?),
                _ => return Err(ThriftError::Corrupt),
            }
            Ok(())
        })?;
        // Each of the four types of page has a field of its own, from field 5 on.
        require(page_type < 4 && seen.has(1..=3) && seen.0 >> 5 & 15 == 1 << page_type)?;
        // A decoder allocates for all entries at once, and each takes at least a bit.
        require(entries <= 8 * header.unpacked_bytes)?;
        if let Some(BodyLayout::V2 {
            level_bytes,
            is_compressed,
        }) = header.data.as_ref().map(|page| page.layout)
        {
            require(level_bytes <= header.stored_bytes.min(header.unpacked_bytes))?;
            require(is_compressed || header.stored_bytes == header.unpacked_bytes)?;
        }
        header.bytes = header.stored_bytes;
        Ok(header)
    }

    /// Reads a `DictionaryPageHeader` struct, and returns the number of entries and whether they
    /// are plain.
    fn dictionary(&mut self) -> Result<(u64, bool), ThriftError> {
        let (mut entries, mut is_plain) = (0, false);
        let seen = self.fields(|reader, field, wire_type| {
            match (field, wire_type) {
                (1, I32) => entries = reader.count()?,
                (2, I32) => is_plain = matches!(reader.count()?, PLAIN | PLAIN_DICTIONARY),
                (3, TRUE | FALSE) | (4.., _) => reader.skip(wire_type)?,
                _ => return Err(ThriftError::Corrupt),
            }
            Ok(())
        })?;
        require(seen.has(1..=2)).map(|()| (entries, is_plain))
    }

    /// Reads a `DataPageHeader` struct.
    fn data_page(&mut self) -> Result<DataPageHeader, ThriftError> {
        let mut page = DataPageHeader::default();
        let seen = self.fields(|reader, field, wire_type| {
            match (field, wire_type) {
                (1, I32) => page.values = reader.count()?,
                (2, I32) => page.encoding = reader.encoding()?,
                (3, I32) => {
                    page.layout = match reader.count()? {
                        RLE => BodyLayout::V1,
                        _ => BodyLayout::Early,
                    }
                }
                (5, STRUCT) => reader.statistics(&mut page)?,
                (4, I32) | (6.., _) => reader.skip(wire_type)?,
                _ => return Err(ThriftError::Corrupt),
            }
            Ok(())
        })?;
        require(seen.has(1..=4)).map(|()| page)
    }

    /// Reads a `DataPageHeaderV2` struct.
    fn data_page_v2(&mut self) -> Result<DataPageHeader, ThriftError> {
        let mut page = DataPageHeader::default();
        let (mut level_bytes, mut is_compressed) = (0, true);
        let seen = self.fields(|reader, field, wire_type| {
            match (field, wire_type) {
                (1, I32) => page.values = reader.count()?,
                (3, I32) => page.rows = Some(reader.count()?),
                (4, I32) => page.encoding = reader.encoding()?,
                (5 | 6, I32) => level_bytes += reader.count()?,
                (7, TRUE | FALSE) => is_compressed = wire_type == TRUE,
                (8, STRUCT) => reader.statistics(&mut page)?,
                (2, I32) | (9.., _) => reader.skip(wire_type)?,
                _ => return Err(ThriftError::Corrupt),
            }
            Ok(())
        })?;
        page.layout = BodyLayout::V2 {
            level_bytes,
            is_compressed,
        };
        require(seen.has(1..=6)).map(|()| page)
    }

    fn encoding(&mut self) -> Result<ValueEncoding, ThriftError> {
        Ok(match self.count()? {
            PLAIN => ValueEncoding::Plain,
            PLAIN_DICTIONARY | RLE_DICTIONARY => ValueEncoding::Coded,
            _ => ValueEncoding::Other,
        })
    }

    /// Reads a `Statistics` struct into `page`. It ignores the deprecated bounds in fields 1 and 2,
    /// which old writers computed in signed order whatever the type.
    fn statistics(&mut self, page: &mut DataPageHeader) -> Result<(), ThriftError> {
        self.fields(|reader, field, wire_type| {
            match (field, wire_type) {
                (3, I64) => page.nulls = Some(reader.integer()?),
                (5, BINARY) => page.max = Some(reader.binary()?.to_vec()),
                (6, BINARY) => page.min = Some(reader.binary()?.to_vec()),
                _ => reader.skip(wire_type)?,
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Calls `read` with the number and the type of each field of a struct, up to the struct's end.
    /// `read` must consume the field's value.
    fn fields(
        &mut self,
        mut read: impl FnMut(&mut Self, i64, u8) -> Result<(), ThriftError>,
    ) -> Result<SeenFields, ThriftError> {
        let (mut field, mut seen) = (0i64, 0);
        while let tag @ 1.. = self.take(1)?[0] {
            field = match tag >> 4 {
                // A step of zero means that the field's number follows in full.
                0 => self.integer()?,
                step => field.saturating_add(step.into()),
            };
            read(self, field, tag & 15)?;
            seen |= 1 << field.clamp(0, 15);
        }
        Ok(SeenFields(seen))
    }

    /// Steps over one value of the given type.
    fn skip(&mut self, wire_type: u8) -> Result<(), ThriftError> {
        self.depth += 1;
        match wire_type {
            _ if self.depth > MOST_DEPTH => return Err(ThriftError::Corrupt),
            // A boolean field has its value in its type code, and no bytes of its own.
            TRUE | FALSE => {}
            BYTE => drop(self.take(1)?),
            I16 | I32 | I64 => drop(self.varint()?),
            DOUBLE => drop(self.take(8)?),
            BINARY => drop(self.binary()?),
            LIST | SET => {
                // The tag has the length and the elements' type. A length of 15 or more follows it.
                let tag = self.take(1)?[0];
                let len = if tag >> 4 == 15 {
                    self.varint()?
                } else {
                    (tag >> 4).into()
                };
                // In a list, unlike in a field, each boolean takes a byte.
                let element = if matches!(tag & 15, TRUE | FALSE) {
                    BYTE
                } else {
                    tag & 15
                };
                (0..len).try_for_each(|_| self.skip(element))?;
            }
            STRUCT => _ = self.fields(|reader, _, wire_type| reader.skip(wire_type))?,
            _ => return Err(ThriftError::Corrupt),
        }
        self.depth -= 1;
        Ok(())
    }

    fn take(&mut self, len: u64) -> Result<&'a [u8], ThriftError> {
        let len = usize::try_from(len).map_err(|_| ThriftError::Corrupt)?;
        self.bytes.split_off(..len).ok_or(ThriftError::Truncated)
    }

    fn binary(&mut self) -> Result<&'a [u8], ThriftError> {
        let len = self.varint()?;
        self.take(len)
    }

    fn varint(&mut self) -> Result<u64, ThriftError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            value |= u64::from(byte & 127) << shift;
            if byte < 128 {
                return Ok(value);
            }
        }
        Err(ThriftError::Corrupt)
    }

    /// Reads a signed integer in the zigzag encoding, where 0, 1, 2, 3 stand for 0, -1, 1, -2.
    fn integer(&mut self) -> Result<i64, ThriftError> {
        let zigzag = self.varint()?;
        Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Reads an `i32` that must not be negative.
    fn count(&mut self) -> Result<u64, ThriftError> {
        let count = i32::try_from(self.integer()?).map_err(|_| ThriftError::Corrupt)?;
        u64::try_from(count).map_err(|_| ThriftError::Corrupt)
    }
}
