//! Splits the decompressed body of a data page into its three sections.
//!
//! ```text
//! version 1   | length | repetition levels | length | definition levels | values |
//! version 2   | repetition levels | definition levels | values |    lengths are in the header
//! ```
//!
//! A *repetition level* of 0 starts a row, and any other continues a list. A *definition level*
//! below the column's greatest stands for a NULL or an empty list, which has no value. Version 1
//! leaves out a section of levels, with its length, if the column's greatest such level is 0.

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

/// The sections of a data page. Both kinds of levels are in the encoding of `hybrid.rs`.
pub(super) struct PageBody {
    pub repetitions: Bytes,
    pub definitions: Bytes,
    pub values: Bytes,
}

impl PageBody {
    /// Splits a page of a column that has the given kinds of levels. Returns `None` for a
    /// dictionary page, and for levels in another encoding, which only early writers used.
    pub fn of(page: &Page, is_repeated: bool, is_optional: bool) -> Result<Option<Self>> {
        let mut values = page.buffer().clone();
        let mut section = |stated: Option<u32>| {
            let len = stated.or_else(|| values.try_get_u32_le().ok());
            match len.filter(|&len| len as usize <= values.len()) {
                Some(len) => Ok(values.split_to(len as usize)),
                None => exec_err!("a page ends within its levels"),
            }
        };
        let (repetitions, definitions) = match *page {
            Page::DataPage {
                rep_level_encoding,
                def_level_encoding,
                ..
            } if (!is_repeated || rep_level_encoding == Encoding::RLE)
                && (!is_optional || def_level_encoding == Encoding::RLE) =>
            {
                ((!is_repeated).then_some(0), (!is_optional).then_some(0))
            }
            Page::DataPageV2 {
                rep_levels_byte_len,
                def_levels_byte_len,
                ..
            } => (Some(rep_levels_byte_len), Some(def_levels_byte_len)),
            _ => return Ok(None),
        };
        Ok(Some(Self {
            repetitions: section(repetitions)?,
            definitions: section(definitions)?,
            values,
        }))
    }
}
