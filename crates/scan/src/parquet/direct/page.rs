//! Turns ranges of the rows of one decompressed data page into arrays.
//!
//! A page stores a *definition level* for each row of an optional column, 1 for a value and 0 for
//! NULL. It stores values or codes only for the rows that are not NULL, so those must be spread
//! out:
//!
//! ```text
//! levels     1  0  1  1  0
//! codes      2     0  2          stored as 2 0 2
//! result     c  -  a  c  -       with the dictionary a, b, c
//! ```

use std::ops::Range;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::dictionary::LazyDictionary;
use super::nulls;
use super::values::ColumnFormat;
use crate::parquet::body::PageBody;
use crate::parquet::hybrid::HybridDecoder;
use skyline_core::dominance;

/// Decodes the rows of one data page, from front to back.
pub(super) struct PageDecoder {
    values: PageValues,
    /// Which rows of the page are NULL, or `None` if none is.
    nulls: Option<NullBuffer>,
    /// The number of rows that were read or skipped so far, and how many of those are not NULL.
    passed: (usize, usize),
}

/// The values of the rows of a page that are not NULL.
enum PageValues {
    /// All values, as one array.
    Plain(ArrayRef),
    /// The codes into the dictionary, which are decoded as they are needed.
    Coded(HybridDecoder),
}

impl PageDecoder {
    /// Decodes the levels of `page`, and prepares its values or codes.
    pub fn new(page: Page, format: &ColumnFormat) -> Result<Self> {
        let (rows, encoding) = (page.num_values() as usize, page.encoding());
        let Some(body) = PageBody::of(&page, false, format.is_optional)? else {
            return exec_err!("a page is of a kind that the footer does not list");
        };
        let mut values = body.values;
        let nulls = format
            .is_optional
            .then(|| nulls::from_levels(&body.definitions, rows));
        let nulls = nulls.transpose()?.flatten();
        let present = rows - nulls.as_ref().map_or(0, NullBuffer::null_count);

        let values = match encoding {
            _ if present == 0 => PageValues::Plain(format.plain(Bytes::new(), 0)?),
            Encoding::PLAIN => PageValues::Plain(format.plain(values, present)?),
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => {
                // The first byte is the codes' width in bits. If it is missing, decoding will fail.
                let width = values.try_get_u8().unwrap_or(u8::MAX);
                PageValues::Coded(HybridDecoder::new(values, width.into()))
            }
            _ => return exec_err!("a page is {encoding}, for which its column is not prepared"),
        };
        Ok(Self {
            values,
            nulls,
            passed: (0, 0),
        })
    }

    /// Returns a decoder of a page without NULLs that has only the `values` from the row `first` on.
    pub fn of_part(values: ArrayRef, first: usize) -> Self {
        Self {
            values: PageValues::Plain(values),
            nulls: None,
            passed: (first, 0),
        }
    }

    /// Returns the values of `rows`, which count from the page's first row and must come after all
    /// rows that were read before. The page's first row is the row `start` of its chunk.
    pub fn read(
        &mut self,
        rows: Range<usize>,
        start: usize,
        format: &ColumnFormat,
        dictionary: Option<&mut LazyDictionary>,
    ) -> Result<ArrayRef> {
        let (skipped, present) = (
            self.present(self.passed.0..rows.start),
            self.present(rows.clone()),
        );
        let (first, len) = (self.passed.1 + skipped, rows.len());
        self.passed = (rows.end, first + present);
        let nulls = self.nulls.as_ref().filter(|_| present < len);
        let nulls = nulls.map(|nulls| nulls.slice(rows.start, len));
        let (entries, codes) = match (&mut self.values, dictionary) {
            (PageValues::Plain(values), _) if first + present > values.len() => {
                return exec_err!("a row lies past the part of its page that was read");
            }
            (PageValues::Plain(values), _) => {
                let values = values.slice(first, present);
                let Some(nulls) = &nulls else {
                    return Ok(values);
                };
                if let Some(spread) = nulls::spread_array(&values, nulls)? {
                    return Ok(spread);
                }
                // Strings are spread like a dictionary of themselves.
                (values, (0..present as u32).collect())
            }
            (PageValues::Coded(codes), Some(dictionary)) => {
                let mut codes = codes.next(skipped).and_then(|_| codes.next(present))?;
                (
                    dictionary.entries(&mut codes, start + rows.end, format)?,
                    codes,
                )
            }
            (PageValues::Coded(_), None) => {
                return exec_err!("a page has codes, and no dictionary");
            }
        };
        // Where no value repeats, the codes are 0, 1, 2, ... and the entries are the result. The
        // fold has no early exit, so that it can be vectorized.
        let is_identity = |all: bool, (&code, nth): (&u32, u32)| all & (code == nth);
        if (entries.len(), present) == (len, len)
            && codes.iter().zip(0..len as u32).fold(true, is_identity)
        {
            return Ok(entries);
        }
        let codes = match nulls {
            Some(nulls) => UInt32Array::new(nulls::spread(&codes, &nulls).into(), Some(nulls)),
            None => codes.into(),
        };
        Ok(match format.keeps_codes(2 * entries.len() <= len) {
            true => dominance::dictionary(codes, entries)?,
            false => take(&entries, &codes, None)?,
        })
    }

    /// Returns how many of `rows` are not NULL.
    fn present(&self, rows: Range<usize>) -> usize {
        let nulls = |nulls: &NullBuffer| nulls.slice(rows.start, rows.len()).null_count();
        rows.len() - self.nulls.as_ref().map_or(0, nulls)
    }
}
