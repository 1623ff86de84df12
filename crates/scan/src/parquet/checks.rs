//! Holds what a page's header says against the footer and against the page's own body.
//!
//! A checksum covers only the body of a page. The header says how to read that body, and the
//! `parquet` crate believes it. So one flipped bit in a header could give wrong values, or shift a
//! column against the others. Each field that decides how a page is read has a second witness:
//!
//! | The header's | Is held against | In |
//! |---|---|---|
//! | Fields and page type | Each other | `header.rs` |
//! | Stored size | The page index, or the place of the next header | `page_reader.rs`, `pages.rs` |
//! | Count of values | The page index, or the chunk's count | `page_reader.rs`, `pages.rs` |
//! | Encoding | The footer's counts of encodings, and the shape of the values | This file |
//! | Lengths of the levels | The runs in those levels | This file |
//! | Bounds | Nothing, so they are not used if the page has a checksum | `pages.rs` |
//!
//! A draw from a store that steps over only the first pages of a chunk cannot add up their counts.
//! So `stepping.rs` goes on to the chunk's end if the pages have checksums.

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::{Encoding, EncodingMask, Type};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::schema::types::ColumnDescPtr;

use super::body::PageBody;
use super::hybrid::{self, HybridDecoder};

/// How many levels are decoded at once to be counted.
const LEVELS_AT_ONCE: usize = 8192;

/// What the footer says of all data pages of one column chunk.
pub(super) struct PageChecks {
    pub column: ColumnDescPtr,
    /// The encodings of the data pages, if the footer counts them. The chunk's plain list of
    /// encodings is no witness, since writers leave some out.
    encodings: Option<EncodingMask>,
    /// Whether any data page may have values, and not codes.
    may_have_values: bool,
}

/// Returns whether a page in this encoding has codes into a dictionary.
pub(super) fn is_coded(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY
    )
}

impl PageChecks {
    pub fn new(chunk: &ColumnChunkMetaData) -> Self {
        let encodings = chunk.page_encoding_stats_mask().copied();
        let encodings = encodings.filter(|mask| mask.as_i32() != 0);
        // The plain list also has the encodings of the levels.
        #[allow(deprecated)]
        let is_of_values =
            |other| !is_coded(other) && !matches!(other, Encoding::RLE | Encoding::BIT_PACKED);
        Self {
            column: chunk.column_descr_ptr(),
            may_have_values: encodings
                .unwrap_or(*chunk.encodings_mask())
                .encodings()
                .any(is_of_values),
            encodings,
        }
    }

    /// Checks a data page, and returns its sections unless it has an early form of levels. `rows`
    /// is the number of its rows according to the page index, if that is known.
    pub fn check(&self, page: &Page, rows: Option<usize>) -> Result<Option<PageBody>> {
        let (encoding, levels) = (page.encoding(), page.num_values() as usize);
        let is_same = |other| other == encoding || is_coded(other) && is_coded(encoding);
        if self
            .encodings
            .is_some_and(|all| !all.encodings().any(is_same))
        {
            return exec_err!("a page is {encoding}, which the footer does not list");
        }
        let (repetition, definition) = (self.column.max_rep_level(), self.column.max_def_level());
        let Some(body) = PageBody::of(page, repetition > 0, definition > 0)? else {
            return Ok(None);
        };
        // In version 1, the lengths of the levels are in the body, and so under its checksum.
        if matches!(page, Page::DataPageV2 { .. })
            && !(are_levels(&body.repetitions, repetition, levels)
                && are_levels(&body.definitions, definition, levels))
        {
            return exec_err!("the levels of a page are not as long as its header says");
        }
        // The `parquet` crate would never stop skipping rows in levels that end early.
        if repetition > 0
            && hybrid::after_runs(&body.repetitions, width_of(repetition), levels).0 < levels
        {
            return exec_err!("a page ends within its levels");
        }
        if let Some(rows) = rows {
            let found = count_level(&body.repetitions, repetition, levels, 0)?;
            if found != rows {
                return exec_err!("a page has {found} rows where the page index says {rows}");
            }
        }
        if !self.fits_encoding(&body, encoding, levels)? {
            return exec_err!("the values of a page are not {encoding}, as its header says");
        }
        Ok(Some(body))
    }

    /// Returns false if the values cannot be in `encoding`. A decoder that reads only some rows of
    /// the page would not notice that.
    fn fits_encoding(&self, body: &PageBody, encoding: Encoding, levels: usize) -> Result<bool> {
        let values = &body.values;
        let are_codes = || {
            values.split_first().is_some_and(|(&width, runs)| {
                // fastparquet ends each page with zeros.
                let rest = hybrid::after_runs(runs, width.into(), levels).1;
                width <= 32 && rest.iter().all(|&byte| byte == 0)
            })
        };
        let definition = self.column.max_def_level();
        let present = || count_level(&body.definitions, definition, levels, definition);
        let least_bytes = || present().map(|count| count.saturating_mul(self.least_width()));
        Ok(match encoding {
            _ if values.is_empty() => present()? == 0,
            _ if is_coded(encoding) => !self.may_have_values || are_codes(),
            // The first two tests spare nearly all plain pages the counting of their NULLs.
            Encoding::PLAIN => {
                values.len() >= levels.saturating_mul(self.least_width())
                    || !are_codes()
                    || values.len() >= least_bytes()?
            }
            // The decoder finds each value's bytes by the length of the whole.
            Encoding::BYTE_STREAM_SPLIT => values.len() == least_bytes()?,
            _ => true,
        })
    }

    /// Returns the least number of whole bytes that a plain value takes.
    pub fn least_width(&self) -> usize {
        match self.column.physical_type() {
            Type::BOOLEAN => 0,
            Type::INT32 | Type::FLOAT | Type::BYTE_ARRAY => 4,
            Type::INT64 | Type::DOUBLE => 8,
            Type::INT96 => 12,
            Type::FIXED_LEN_BYTE_ARRAY => self.column.type_length().max(0) as usize,
        }
    }
}

/// Returns the width in bits of levels that go up to `greatest`.
fn width_of(greatest: i16) -> usize {
    (i16::BITS - greatest.leading_zeros()) as usize
}

/// Returns whether `bytes` are just the runs of `count` levels that go up to `greatest`.
fn are_levels(mut bytes: &[u8], greatest: i16, count: usize) -> bool {
    if greatest == 0 {
        // Most writers store no levels here. Early ones stored a single run of numbers without
        // bits, which is a packed group if it is short.
        let is_all = |header| header == 2 * count || header == 3 && count <= 8;
        return bytes.is_empty()
            || hybrid::varint(&mut bytes).is_some_and(is_all) && bytes.is_empty();
    }
    let (found, rest) = hybrid::after_runs(bytes, width_of(greatest), count);
    found >= count && rest.is_empty()
}

/// Returns how many of the first `count` levels in `bytes` equal `level`.
fn count_level(bytes: &Bytes, greatest: i16, count: usize, level: i16) -> Result<usize> {
    if greatest == 0 {
        return Ok(count);
    }
    let (mut decoder, mut found) = (HybridDecoder::new(bytes.clone(), width_of(greatest)), 0);
    for start in (0..count).step_by(LEVELS_AT_ONCE) {
        let levels = decoder.next(LEVELS_AT_ONCE.min(count - start))?;
        found += levels
            .iter()
            .filter(|&&other| other == level as u32)
            .count();
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::parquet::schema::parser::parse_message_type;
    use datafusion::parquet::schema::types::SchemaDescriptor;

    use super::*;

    /// Sixteen codes of three bits, as one packed group and one repeated code.
    const CODES: [u8; 7] = [3, 3, 0x88, 0xc6, 0xfa, 16, 5];

    /// Returns whether a version 2 page of 16 required strings passes, if its header gives the
    /// first `level_bytes` of `body` to levels. The chunk has codes, and then pages in the encoding
    /// `other`.
    fn passes(body: &[u8], level_bytes: u32, encoding: Encoding, other: Encoding) -> bool {
        let schema = parse_message_type("message m { required binary a; }").unwrap();
        let chunk = ColumnChunkMetaData::builder(SchemaDescriptor::new(Arc::new(schema)).column(0));
        let chunk = chunk.set_encodings(vec![Encoding::RLE_DICTIONARY, other]);
        let page = Page::DataPageV2 {
            buf: Bytes::copy_from_slice(body),
            num_values: 16,
            encoding,
            num_nulls: 0,
            num_rows: 16,
            def_levels_byte_len: 0,
            rep_levels_byte_len: level_bytes,
            is_compressed: false,
            statistics: None,
        };
        PageChecks::new(&chunk.build().unwrap())
            .check(&page, Some(16))
            .is_ok()
    }

    #[test]
    fn codes_are_not_taken_for_the_levels_of_a_required_column() {
        let coded = Encoding::RLE_DICTIONARY;
        assert!(passes(&CODES, 0, coded, coded));
        assert!(passes(&[&[32], &CODES[..]].concat(), 1, coded, coded));
        assert!(!passes(&CODES, 1, coded, coded) && !passes(&CODES, 2, coded, coded));
    }

    #[test]
    fn the_repetition_levels_must_last_for_all_values() {
        let schema = parse_message_type("message m { repeated int32 a; }").unwrap();
        let chunk = ColumnChunkMetaData::builder(SchemaDescriptor::new(Arc::new(schema)).column(0));
        let checks = PageChecks::new(&chunk.build().unwrap());
        // The page has two values, and a run of `rows` repetition levels.
        let page = |rows: u8| Page::DataPage {
            buf: [&[2, 0, 0, 0, 2 * rows, 0][..], &[2, 0, 0, 0, 4, 1], &[7; 8]]
                .concat()
                .into(),
            num_values: 2,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        assert_eq!(
            [0, 1, 2].map(|rows| checks.check(&page(rows), None).is_ok()),
            [false, false, true]
        );
    }

    #[test]
    fn codes_and_values_are_not_taken_for_each_other() {
        let (coded, deltas) = (Encoding::RLE_DICTIONARY, Encoding::DELTA_LENGTH_BYTE_ARRAY);
        assert!(passes(&CODES, 0, coded, deltas));
        assert!(!passes(
            &[128, 1, 4, 16, 2, 0, 0, 0, 0, 0],
            0,
            coded,
            deltas
        ));
        assert!(!passes(&CODES, 0, Encoding::PLAIN, Encoding::PLAIN));
        assert!(!passes(&[], 0, coded, coded));
    }
}
