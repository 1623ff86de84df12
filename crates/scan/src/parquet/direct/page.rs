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
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::dictionary::LazyDictionary;
use super::values::ColumnFormat;
use crate::parquet::body::PageBody;
use crate::parquet::hybrid::{self, HybridDecoder};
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
        let nulls = format.is_optional.then(|| nulls(body.definitions, rows));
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

    /// Returns the values of `rows`, which count from the page's first row and must come after all
    /// rows that were read before.
    pub fn read(
        &mut self,
        rows: Range<usize>,
        format: &ColumnFormat,
        dictionary: Option<&mut LazyDictionary>,
    ) -> Result<ArrayRef> {
        let (skipped, present) = (
            self.present(self.passed.0..rows.start),
            self.present(rows.clone()),
        );
        let (first, len) = (self.passed.1 + skipped, rows.len());
        self.passed = (rows.end, first + present);
        let (entries, codes) = match (&mut self.values, dictionary) {
            (PageValues::Plain(values), _) if present == len => return Ok(values.slice(first, len)),
            // Plain values with NULLs between them are spread like a dictionary of themselves.
            (PageValues::Plain(values), _) => {
                (values.slice(first, present), (0..present as u32).collect())
            }
            (PageValues::Coded(codes), Some(dictionary)) => {
                let mut codes = codes.next(skipped).and_then(|_| codes.next(present))?;
                (dictionary.entries(&mut codes, format)?, codes)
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
        let nulls = self.nulls.as_ref().filter(|_| present < len);
        let codes = match nulls.map(|nulls| nulls.slice(rows.start, len)) {
            Some(nulls) => UInt32Array::new(spread(&codes, &nulls).into(), Some(nulls)),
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

/// Decodes the definition levels of a page with `rows` rows. Returns `None` if no row is NULL.
fn nulls(levels: Bytes, rows: usize) -> Result<Option<NullBuffer>> {
    if hybrid::starts_with_ones(&levels, rows) {
        return Ok(None);
    }
    let levels = HybridDecoder::new(levels, 1).next(rows)?;
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| levels[row] == 1));
    Ok(Some(nulls).filter(|nulls| nulls.null_count() > 0))
}

/// Returns one code for each row, given the `codes` of the rows that are not NULL. NULL rows get 0.
fn spread(codes: &[u32], nulls: &NullBuffer) -> Vec<u32> {
    let mut all = vec![0; nulls.len()];
    for (row, &code) in nulls.valid_indices().zip(codes) {
        all[row] = code;
    }
    all
}
