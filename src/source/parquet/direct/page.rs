//! The rows of one data page.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{Array, ArrayRef, DictionaryArray, UInt32Array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::hybrid;
use super::values::Kind;

pub(super) struct Rows {
    /// The dictionary, or the page's own values.
    entries: ArrayRef,
    /// Each row's entry, or NULL. `None` if the entries are the rows.
    codes: Option<UInt32Array>,
}

impl Rows {
    pub fn decode(page: Page, kind: &Kind, dictionary: Option<&ArrayRef>) -> Result<Self> {
        let (rows, encoding) = (page.num_values() as usize, page.encoding());
        let (levels, mut values) = split(page, kind.is_optional)?;
        let nulls = levels
            .map(|levels| nulls(&levels, rows))
            .transpose()?
            .flatten();
        let present = rows - nulls.as_ref().map_or(0, NullBuffer::null_count);

        let (entries, codes) = match (encoding, dictionary) {
            _ if present == 0 => (kind.plain(Bytes::new(), 0)?, Vec::new()),
            (Encoding::PLAIN, _) => {
                let entries = kind.plain(values, present)?;
                if nulls.is_none() {
                    let codes = None;
                    return Ok(Self { entries, codes });
                }
                (entries, (0..present as u32).collect())
            }
            (Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY, Some(dictionary)) => {
                let width = values.try_get_u8().unwrap_or(u8::MAX);
                let codes = hybrid::decode(&values, width.into(), present)?;
                let len = dictionary.len().min(u32::MAX as usize) as u32;
                if codes.iter().fold(false, |any, &code| any | (code >= len)) {
                    return exec_err!("a page points past the end of its dictionary");
                }
                (dictionary.clone(), codes)
            }
            _ => return exec_err!("a page is {encoding}, for which its column is not prepared"),
        };
        let codes = match &nulls {
            Some(nulls) => spread(&codes, nulls),
            None => codes,
        };
        let codes = Some(UInt32Array::new(codes.into(), nulls));
        Ok(Self { entries, codes })
    }

    pub fn read(&self, start: usize, len: usize, kind: &Kind) -> Result<ArrayRef> {
        let Some(codes) = self.codes.as_ref().map(|codes| codes.slice(start, len)) else {
            return Ok(self.entries.slice(start, len));
        };
        Ok(match kind.keeps_codes {
            true => Arc::new(DictionaryArray::try_new(codes, self.entries.clone())?),
            false => take(&self.entries, &codes, None)?,
        })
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

fn nulls(levels: &[u8], rows: usize) -> Result<Option<NullBuffer>> {
    if hybrid::starts_with_ones(levels, rows) {
        return Ok(None);
    }
    let levels = hybrid::decode(levels, 1, rows)?;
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
