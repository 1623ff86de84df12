//! Decides which columns can be skimmed, and turns their plain-encoded values into Arrow arrays.
//! Data pages and dictionary pages both store values in that encoding.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{
    ArrayData, ArrayRef, BinaryArray, Decimal64Array, Decimal128Array, StringArray, make_array,
};
use datafusion::arrow::buffer::{Buffer, OffsetBuffer};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Type;
use datafusion::parquet::schema::types::ColumnDescriptor;

use crate::columns::SkimForm;
use skyline_core::dominance::restored;

/// How a skimmed column is stored, and which type it is to get.
#[derive(Clone, Debug)]
pub(in crate::parquet) struct ColumnFormat {
    layout: PlainLayout,
    /// The lightest Arrow type that holds the stored values.
    light: DataType,
    /// The column's true type if the values must be converted to it, as [`SkimForm::Exact`]
    /// demands.
    wanted: Option<DataType>,
    /// Whether the column may have NULLs, so that its pages have definition levels.
    pub(super) is_optional: bool,
    form: SkimForm,
}

/// How the plain encoding lays out the values of a column.
#[derive(Clone, Copy, Debug)]
enum PlainLayout {
    /// Each value has this many bytes, little-endian, just as in an Arrow buffer.
    Native(usize),
    /// Each value is an integer of this many bytes, in the low bytes of a little-endian `i32`.
    Widened(usize),
    /// Each value is a big-endian decimal of this many bytes.
    BigEndian(usize),
    /// Each value is a string of bytes that follows its 4-byte length.
    Bytes,
}

impl ColumnFormat {
    /// Returns the format for skimming `column`, whose Arrow type is `data_type`. Returns `None`
    /// for a column that is left to the Arrow reader, such as a nested or repeated one.
    pub fn of(column: &ColumnDescriptor, data_type: &DataType, form: SkimForm) -> Option<Self> {
        use DataType::*;
        let len = usize::try_from(column.type_length()).unwrap_or(0);
        let (layout, light) = match (column.physical_type(), data_type) {
            (Type::INT32, Int32 | UInt32 | Date32 | Time32(_) | Decimal32(..))
            | (Type::FLOAT, Float32) => (PlainLayout::Native(4), data_type.clone()),
            (
                Type::INT64,
                Int64 | UInt64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..),
            )
            | (Type::DOUBLE, Float64) => (PlainLayout::Native(8), data_type.clone()),
            (Type::INT32, Int8 | UInt8) => (PlainLayout::Widened(1), data_type.clone()),
            (Type::INT32, Int16 | UInt16) => (PlainLayout::Widened(2), data_type.clone()),
            (Type::INT32, &Decimal128(digits @ ..=9, scale)) => {
                (PlainLayout::Native(4), Decimal32(digits, scale))
            }
            (Type::INT64, &Decimal128(digits @ ..=18, scale)) => {
                (PlainLayout::Native(8), Decimal64(digits, scale))
            }
            (Type::FIXED_LEN_BYTE_ARRAY, &Decimal128(digits, scale)) => match (len, digits) {
                (1..=8, ..=18) => (PlainLayout::BigEndian(len), Decimal64(digits, scale)),
                (1..=16, _) => (PlainLayout::BigEndian(len), data_type.clone()),
                _ => return None,
            },
            // Strings gain from skimming only by staying codes, which the exact form forbids.
            (Type::BYTE_ARRAY, _) if form == SkimForm::Exact => return None,
            (Type::BYTE_ARRAY, Utf8 | LargeUtf8 | Utf8View) => (PlainLayout::Bytes, Utf8),
            (Type::BYTE_ARRAY, Binary | LargeBinary | BinaryView) => (PlainLayout::Bytes, Binary),
            _ => return None,
        };
        let is_flat = column.path().parts().len() == 1 && column.max_rep_level() == 0;
        (is_flat && cfg!(target_endian = "little")).then(|| Self {
            wanted: (form == SkimForm::Exact).then(|| data_type.clone()),
            is_optional: column.max_def_level() > 0,
            form,
            layout,
            light,
        })
    }

    /// Returns whether rows are returned as a dictionary array, and not as the values themselves.
    /// `has_few_entries` says that there are at most half as many entries as rows.
    pub(super) fn keeps_codes(&self, has_few_entries: bool) -> bool {
        match self.form {
            SkimForm::Exact => false,
            SkimForm::Light => has_few_entries || matches!(self.layout, PlainLayout::Bytes),
            SkimForm::Coded => true,
        }
    }

    /// Returns the size of each stored value in bytes, or `None` if the sizes vary.
    pub(super) fn width(&self) -> Option<usize> {
        match self.layout {
            PlainLayout::Native(width) | PlainLayout::BigEndian(width) => Some(width),
            PlainLayout::Widened(_) => Some(4),
            PlainLayout::Bytes => None,
        }
    }

    /// Returns the first `count` plain values in `bytes` as an array. Values in the native layout
    /// are not copied, unless they are misaligned or must be converted.
    pub(super) fn plain(&self, bytes: Bytes, count: usize) -> Result<ArrayRef> {
        // A string takes at least the 4 bytes of its length.
        let least_bytes = count.saturating_mul(self.width().unwrap_or(4));
        if bytes.len() < least_bytes {
            return exec_err!("a page has too few bytes for its {count} values");
        }
        let light = match self.layout {
            PlainLayout::Native(_) => self.array(bytes.slice(..least_bytes).into(), count)?,
            PlainLayout::Widened(width) => {
                let values = bytes[..least_bytes].as_chunks().0.iter();
                let values = values.map(|&value| u32::from_le_bytes(value));
                let narrow = match width {
                    1 => Buffer::from_vec(values.map(|value| value as u8).collect()),
                    _ => Buffer::from_vec(values.map(|value| value as u16).collect()),
                };
                self.array(narrow, count)?
            }
            PlainLayout::BigEndian(width) => self.decimals(&bytes[..least_bytes], width),
            PlainLayout::Bytes => self.strings(&bytes, count)?,
        };
        match &self.wanted {
            Some(data_type) => Ok(restored(&light, data_type)?),
            None => Ok(light),
        }
    }

    /// Returns an array of the light type, with `count` values that lie in `buffer`.
    fn array(&self, buffer: Buffer, count: usize) -> Result<ArrayRef> {
        let data = ArrayData::builder(self.light.clone()).len(count);
        Ok(make_array(
            data.add_buffer(buffer).align_buffers(true).build()?,
        ))
    }

    /// Converts big-endian decimals of `width` bytes each.
    fn decimals(&self, bytes: &[u8], width: usize) -> ArrayRef {
        let light = self.light.clone();
        let starts = (0..bytes.len()).step_by(width);
        // A word that is loaded from a value's start has the value in its high bytes. An arithmetic
        // shift then drops the bytes of the following values and extends the sign: with a width of
        // 3, `ff ff 85 ?? ?? ?? ?? ??` shifted by 40 bits is -123.
        if let DataType::Decimal64(..) = light {
            let value = |start| i64::from_be_bytes(word(&bytes[start..])) >> (64 - 8 * width);
            return Arc::new(
                Decimal64Array::from_iter_values(starts.map(value)).with_data_type(light),
            );
        }
        let value = |start| i128::from_be_bytes(word(&bytes[start..])) >> (128 - 8 * width);
        Arc::new(Decimal128Array::from_iter_values(starts.map(value)).with_data_type(light))
    }

    /// Copies `count` strings out from between their lengths, and checks that text is UTF-8.
    fn strings(&self, mut bytes: &[u8], count: usize) -> Result<ArrayRef> {
        /// A string of up to this size is moved as this many bytes, which takes no call.
        const SHORT: usize = 32;
        let mut values = vec![0u8; bytes.len() - 4 * count + SHORT];
        let (mut offsets, mut end) = (vec![0i32; count + 1], 0);
        for offset in &mut offsets[1..] {
            let len = bytes.try_get_u32_le().unwrap_or(u32::MAX) as usize;
            let to = &mut values[end..];
            if len > bytes.len().min(to.len()) {
                return exec_err!("a page ends within a string");
            } else if len <= SHORT && bytes.len().min(to.len()) >= SHORT {
                to[..SHORT].copy_from_slice(&bytes[..SHORT]);
            } else {
                to[..len].copy_from_slice(&bytes[..len]);
            }
            (bytes, end) = (&bytes[len..], end + len);
            // A page's size is a positive `i32`, so each offset is.
            *offset = end as i32;
        }
        values.truncate(end);
        let (offsets, values) = (OffsetBuffer::new(offsets.into()), Buffer::from_vec(values));
        Ok(match self.light {
            DataType::Utf8 => Arc::new(StringArray::try_new(offsets, values, None)?),
            _ => Arc::new(BinaryArray::try_new(offsets, values, None)?),
        })
    }
}

/// Returns the first `N` of `bytes`, padded with zeros if there are fewer.
#[inline(always)]
fn word<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let padded = || std::array::from_fn(|nth| bytes.get(nth).copied().unwrap_or(0));
    bytes.first_chunk().copied().unwrap_or_else(padded)
}
