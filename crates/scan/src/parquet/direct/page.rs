//! The rows of one data page.

use std::ops::Range;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::dictionary::Dictionary;
use super::hybrid::{self, Numbers};
use super::values::Kind;
use skyline_core::dominance;

/// They are read from front to back.
pub(super) struct Rows {
    values: Values,
    nulls: Option<NullBuffer>,
    /// The rows that lie behind, and how many of them have a value.
    passed: (usize, usize),
}

/// Of the rows that are not NULL.
enum Values {
    Plain(ArrayRef),
    Coded(Numbers),
}

impl Rows {
    pub fn new(page: Page, kind: &Kind) -> Result<Self> {
        let (rows, encoding) = (page.num_values() as usize, page.encoding());
        let (levels, mut values) = split(page, kind.is_optional)?;
        let nulls = levels.map(|levels| nulls(levels, rows));
        let nulls = nulls.transpose()?.flatten();
        let present = rows - nulls.as_ref().map_or(0, NullBuffer::null_count);

        let values = match encoding {
            _ if present == 0 => Values::Plain(kind.plain(Bytes::new(), 0)?),
            Encoding::PLAIN => Values::Plain(kind.plain(values, present)?),
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => {
                let width = values.try_get_u8().unwrap_or(u8::MAX);
                Values::Coded(Numbers::new(values, width.into()))
            }
            _ => return exec_err!("a page is {encoding}, for which its column is not prepared"),
        };
        Ok(Self {
            values,
            nulls,
            passed: (0, 0),
        })
    }

    pub fn read(
        &mut self,
        rows: Range<usize>,
        kind: &Kind,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<ArrayRef> {
        let (skipped, present) = (
            self.present(self.passed.0..rows.start),
            self.present(rows.clone()),
        );
        let (first, len) = (self.passed.1 + skipped, rows.len());
        self.passed = (rows.end, first + present);
        let (entries, codes) = match (&mut self.values, dictionary) {
            (Values::Plain(values), _) if present == len => return Ok(values.slice(first, len)),
            (Values::Plain(values), _) => {
                (values.slice(first, present), (0..present as u32).collect())
            }
            (Values::Coded(codes), Some(dictionary)) => {
                let mut codes = codes.next(skipped).and_then(|_| codes.next(present))?;
                (dictionary.entries(&mut codes, kind)?, codes)
            }
            (Values::Coded(_), None) => return exec_err!("a page has codes, and no dictionary"),
        };
        let is_in_turn = |all: bool, (&code, nth): (&u32, u32)| all & (code == nth);
        if (entries.len(), present) == (len, len)
            && codes.iter().zip(0..len as u32).fold(true, is_in_turn)
        {
            return Ok(entries);
        }
        let nulls = self.nulls.as_ref().filter(|_| present < len);
        let codes = match nulls.map(|nulls| nulls.slice(rows.start, len)) {
            Some(nulls) => UInt32Array::new(spread(&codes, &nulls).into(), Some(nulls)),
            None => codes.into(),
        };
        Ok(match kind.keeps_codes(2 * entries.len() <= len) {
            true => dominance::dictionary(codes, entries)?,
            false => take(&entries, &codes, None)?,
        })
    }

    /// How many of these rows have a value.
    fn present(&self, rows: Range<usize>) -> usize {
        let nulls = |nulls: &NullBuffer| nulls.slice(rows.start, rows.len()).null_count();
        rows.len() - self.nulls.as_ref().map_or(0, nulls)
    }
}

/// The levels that say which rows have a value, if some may not, and the values.
fn split(page: Page, is_optional: bool) -> Result<(Option<Bytes>, Bytes)> {
    let (mut bytes, levels) = match page {
        Page::DataPage { buf, .. } if !is_optional => return Ok((None, buf)),
        Page::DataPage {
            mut buf,
            def_level_encoding: Encoding::RLE,
            ..
        } => {
            let len = buf.try_get_u32_le().unwrap_or(u32::MAX) as usize;
            (buf, 0..len)
        }
        Page::DataPageV2 {
            buf,
            rep_levels_byte_len: start,
            def_levels_byte_len: len,
            ..
        } => (
            buf,
            start as usize..(start as usize).saturating_add(len as usize),
        ),
        _ => return exec_err!("a page is of a kind that the footer does not list"),
    };
    if levels.end > bytes.len() {
        return exec_err!("a page ends within its levels");
    }
    let levels = bytes.split_to(levels.end).slice(levels.start..);
    Ok((is_optional.then_some(levels), bytes))
}

fn nulls(levels: Bytes, rows: usize) -> Result<Option<NullBuffer>> {
    if hybrid::starts_with_ones(&levels, rows) {
        return Ok(None);
    }
    let levels = Numbers::new(levels, 1).next(rows)?;
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| levels[row] == 1));
    Ok(Some(nulls).filter(|nulls| nulls.null_count() > 0))
}

/// Moves the codes of the rows that have values to those rows.
fn spread(codes: &[u32], nulls: &NullBuffer) -> Vec<u32> {
    let mut all = vec![0; nulls.len()];
    for (row, &code) in nulls.valid_indices().zip(codes) {
        all[row] = code;
    }
    all
}
