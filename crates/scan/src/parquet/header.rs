//! The few fields of a page header that it takes to step over the page, or to read it as it lies.
//!
//! The `parquet` crate keeps its header type private. A header is a Thrift struct in the compact
//! protocol, and the field numbers here are those of `parquet.thrift`.

use datafusion::common::{Result, exec_err};

#[derive(Debug, Default)]
pub(super) struct Header {
    /// Of the header and the page together.
    pub bytes: u64,
    /// Of the page alone: as it is stored, and unpacked.
    pub body: (u64, u64),
    pub has_checksum: bool,
    pub data: Option<DataPage>,
    /// The entries of a dictionary, if they are plain.
    pub entries: Option<u64>,
}

#[derive(Debug, Default)]
pub(super) struct DataPage {
    /// The rows too, in a column that is not repeated.
    pub values: u64,
    pub stored: Stored,
    /// It is of version 1, and its levels are in runs.
    pub has_leading_runs: bool,
    pub nulls: Option<i64>,
    pub min: Option<Vec<u8>>,
    pub max: Option<Vec<u8>>,
}

/// How a page has its values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stored {
    Plain,
    /// As codes into the dictionary.
    Coded,
    #[default]
    Otherwise,
}

/// `None` if the bytes end before the header does.
pub(super) fn parse(bytes: &[u8]) -> Result<Option<Header>> {
    let mut reader = Reader { bytes, depth: 0 };
    match reader.header() {
        Ok(mut header) => {
            header.bytes += (bytes.len() - reader.bytes.len()) as u64;
            Ok(Some(header))
        }
        Err(Fault::Short) => Ok(None),
        Err(Fault::Corrupt) => exec_err!("a page header is corrupt"),
    }
}

/// The length of a bloom filter with its header, which old writers leave out of the footer.
pub(super) fn bloom_filter_bytes(bytes: &[u8]) -> Option<u64> {
    let (mut reader, mut bitmap) = (Reader { bytes, depth: 0 }, None);
    let read = reader.fields(|reader, field, kind| match (field, kind) {
        (1, I32) => reader.count().map(|count| bitmap = Some(count)),
        _ => reader.skip(kind),
    });
    Some(read.ok().and(bitmap)? + (bytes.len() - reader.bytes.len()) as u64)
}

enum Fault {
    Short,
    Corrupt,
}

// Type codes of the compact protocol.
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

const PLAIN: u64 = 0;
const PLAIN_DICTIONARY: u64 = 2;
const RLE: u64 = 3;
const RLE_DICTIONARY: u64 = 8;
const MOST_DEPTH: usize = 8;

/// Of a data page's header, in which the two versions differ.
struct FieldNumbers {
    encoding: i64,
    level_encoding: Option<i64>,
    statistics: i64,
}

const VERSION_1: FieldNumbers = FieldNumbers {
    encoding: 2,
    level_encoding: Some(3),
    statistics: 5,
};
const VERSION_2: FieldNumbers = FieldNumbers {
    encoding: 4,
    level_encoding: None,
    statistics: 8,
};

struct Reader<'a> {
    bytes: &'a [u8],
    depth: usize,
}

impl<'a> Reader<'a> {
    fn header(&mut self) -> Result<Header, Fault> {
        let (mut size, mut header) = (None, Header::default());
        self.fields(|reader, field, kind| {
            header.has_checksum |= field == 4;
            match (field, kind) {
                (2, I32) => header.body.1 = reader.count()?,
                (3, I32) => size = Some(reader.count()?),
                (5, STRUCT) => header.data = Some(reader.data_page(VERSION_1)?),
                (7, STRUCT) => header.entries = reader.dictionary()?,
                (8, STRUCT) => header.data = Some(reader.data_page(VERSION_2)?),
                _ => reader.skip(kind)?,
            }
            Ok(())
        })?;
        header.bytes = size.ok_or(Fault::Corrupt)?;
        header.body.0 = header.bytes;
        Ok(header)
    }

    fn dictionary(&mut self) -> Result<Option<u64>, Fault> {
        let (mut entries, mut is_plain) = (None, false);
        self.fields(|reader, field, kind| {
            match (field, kind) {
                (1, I32) => entries = Some(reader.count()?),
                (2, I32) => is_plain = matches!(reader.count()?, PLAIN | PLAIN_DICTIONARY),
                _ => reader.skip(kind)?,
            }
            Ok(())
        })?;
        Ok(entries.filter(|_| is_plain))
    }

    fn data_page(&mut self, numbers: FieldNumbers) -> Result<DataPage, Fault> {
        let mut page = DataPage::default();
        self.fields(|reader, field, kind| {
            match kind {
                I32 if field == 1 => page.values = reader.count()?,
                I32 if field == numbers.encoding => {
                    page.stored = match reader.count()? {
                        PLAIN => Stored::Plain,
                        PLAIN_DICTIONARY | RLE_DICTIONARY => Stored::Coded,
                        _ => Stored::Otherwise,
                    }
                }
                I32 if Some(field) == numbers.level_encoding => {
                    page.has_leading_runs = reader.integer()? == RLE as i64
                }
                STRUCT if field == numbers.statistics => reader.statistics(&mut page)?,
                _ => reader.skip(kind)?,
            }
            Ok(())
        })?;
        Ok(page)
    }

    fn statistics(&mut self, page: &mut DataPage) -> Result<(), Fault> {
        self.fields(|reader, field, kind| {
            match (field, kind) {
                (3, I64) => page.nulls = Some(reader.integer()?),
                (5, BINARY) => page.max = Some(reader.binary()?.to_vec()),
                (6, BINARY) => page.min = Some(reader.binary()?.to_vec()),
                _ => reader.skip(kind)?,
            }
            Ok(())
        })
    }

    fn fields(
        &mut self,
        mut read: impl FnMut(&mut Self, i64, u8) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut field = 0i64;
        while let tag @ 1.. = self.take(1)?[0] {
            field = match tag >> 4 {
                0 => self.integer()?,
                step => field.saturating_add(step.into()),
            };
            read(self, field, tag & 15)?;
        }
        Ok(())
    }

    fn skip(&mut self, kind: u8) -> Result<(), Fault> {
        self.depth += 1;
        match kind {
            _ if self.depth > MOST_DEPTH => return Err(Fault::Corrupt),
            TRUE | FALSE => {}
            BYTE => drop(self.take(1)?),
            I16 | I32 | I64 => drop(self.varint()?),
            DOUBLE => drop(self.take(8)?),
            BINARY => drop(self.binary()?),
            LIST | SET => {
                let tag = self.take(1)?[0];
                let len = if tag >> 4 == 15 {
                    self.varint()?
                } else {
                    (tag >> 4).into()
                };
                let element = if matches!(tag & 15, TRUE | FALSE) {
                    BYTE
                } else {
                    tag & 15
                };
                (0..len).try_for_each(|_| self.skip(element))?;
            }
            STRUCT => self.fields(|reader, _, kind| reader.skip(kind))?,
            _ => return Err(Fault::Corrupt),
        }
        self.depth -= 1;
        Ok(())
    }

    fn take(&mut self, len: u64) -> Result<&'a [u8], Fault> {
        let len = usize::try_from(len).map_err(|_| Fault::Corrupt)?;
        self.bytes.split_off(..len).ok_or(Fault::Short)
    }

    fn binary(&mut self) -> Result<&'a [u8], Fault> {
        let len = self.varint()?;
        self.take(len)
    }

    fn varint(&mut self) -> Result<u64, Fault> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            value |= u64::from(byte & 127) << shift;
            if byte < 128 {
                return Ok(value);
            }
        }
        Err(Fault::Corrupt)
    }

    fn integer(&mut self) -> Result<i64, Fault> {
        let zigzag = self.varint()?;
        Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    fn count(&mut self) -> Result<u64, Fault> {
        let count = i32::try_from(self.integer()?).map_err(|_| Fault::Corrupt)?;
        u64::try_from(count).map_err(|_| Fault::Corrupt)
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_header_never_shrinks_or_changes_with_more_bytes(noise: Vec<u8>, cut in 0..64usize) {
        // A page of 5 bytes, then whatever fields the noise makes.
        let bytes = [&[0x35, 10][..], &noise].concat();
        if let Ok(Some(header)) = parse(&bytes[..cut.min(bytes.len())]) {
            assert!(header.bytes >= 3);
            assert_eq!(parse(&bytes).unwrap().unwrap().bytes, header.bytes);
        }
    }
}
