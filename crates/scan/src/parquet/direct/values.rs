//! Plain values as an array.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{
    ArrayData, ArrayRef, BinaryBuilder, Decimal64Array, Decimal128Array, StringArray, make_array,
};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Type;
use datafusion::parquet::schema::types::ColumnDescriptor;

use crate::columns::Form;
use skyline_core::dominance::restored;

/// How a column is stored, and what it is to become.
#[derive(Clone, Debug)]
pub(in crate::parquet) struct Kind {
    layout: Layout,
    /// The lightest type that has the values.
    light: DataType,
    /// The type to convert that to, if any.
    wanted: Option<DataType>,
    pub(super) is_optional: bool,
    form: Form,
}

#[derive(Clone, Copy, Debug)]
enum Layout {
    /// As Arrow has them, in so many bytes each.
    Native(usize),
    BigEndian(usize),
    /// Each behind its length.
    Bytes,
}

impl Kind {
    /// For a column at the top of the file's schema. `None` leaves it to the crate's reader.
    pub fn of(column: &ColumnDescriptor, data_type: &DataType, form: Form) -> Option<Self> {
        use DataType::*;
        let len = usize::try_from(column.type_length()).unwrap_or(0);
        let (layout, light) = match (column.physical_type(), data_type) {
            (Type::INT32, Int32 | UInt32 | Date32 | Time32(_) | Decimal32(..))
            | (Type::FLOAT, Float32) => (Layout::Native(4), data_type.clone()),
            (
                Type::INT64,
                Int64 | UInt64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..),
            )
            | (Type::DOUBLE, Float64) => (Layout::Native(8), data_type.clone()),
            (Type::INT32, &Decimal128(digits @ ..=9, scale)) => {
                (Layout::Native(4), Decimal32(digits, scale))
            }
            (Type::INT64, &Decimal128(digits @ ..=18, scale)) => {
                (Layout::Native(8), Decimal64(digits, scale))
            }
            (Type::FIXED_LEN_BYTE_ARRAY, &Decimal128(digits, scale)) => match (len, digits) {
                (1..=8, ..=18) => (Layout::BigEndian(len), Decimal64(digits, scale)),
                (1..=16, _) => (Layout::BigEndian(len), data_type.clone()),
                _ => return None,
            },
            (Type::BYTE_ARRAY, _) if form == Form::Exact => return None,
            (Type::BYTE_ARRAY, Utf8 | LargeUtf8 | Utf8View) => (Layout::Bytes, Utf8),
            (Type::BYTE_ARRAY, Binary | LargeBinary | BinaryView) => (Layout::Bytes, Binary),
            _ => return None,
        };
        let is_flat = column.path().parts().len() == 1 && column.max_rep_level() == 0;
        (is_flat && cfg!(target_endian = "little")).then(|| Self {
            wanted: (form == Form::Exact).then(|| data_type.clone()),
            is_optional: column.max_def_level() > 0,
            form,
            layout,
            light,
        })
    }

    /// Whether rows may stay codes into their entries.
    pub(super) fn keeps_codes(&self, has_few_entries: bool) -> bool {
        match self.form {
            Form::Exact => false,
            Form::Light => has_few_entries || matches!(self.layout, Layout::Bytes),
            Form::Coded => true,
        }
    }

    /// The bytes of each stored value, if all have as many.
    pub(super) fn width(&self) -> Option<usize> {
        match self.layout {
            Layout::Native(width) | Layout::BigEndian(width) => Some(width),
            Layout::Bytes => None,
        }
    }

    pub(super) fn plain(&self, bytes: Bytes, count: usize) -> Result<ArrayRef> {
        let least_bytes = count.saturating_mul(self.width().unwrap_or(4));
        if bytes.len() < least_bytes {
            return exec_err!("a page has too few bytes for its {count} values");
        }
        let light = match self.layout {
            Layout::Native(_) => {
                let data = ArrayData::builder(self.light.clone()).len(count);
                let data = data.add_buffer(Buffer::from(bytes.slice(..least_bytes)));
                make_array(data.align_buffers(true).build()?)
            }
            Layout::BigEndian(width) => self.decimals(&bytes[..least_bytes], width),
            Layout::Bytes => self.strings(&bytes, count)?,
        };
        match &self.wanted {
            Some(data_type) => Ok(restored(&light, data_type)?),
            None => Ok(light),
        }
    }

    fn decimals(&self, bytes: &[u8], width: usize) -> ArrayRef {
        let light = self.light.clone();
        let starts = (0..bytes.len()).step_by(width);
        // A word from each value's start has the value in its high bytes, with its sign on top.
        if let DataType::Decimal64(..) = light {
            let value = |start| i64::from_be_bytes(word(&bytes[start..])) >> (64 - 8 * width);
            return Arc::new(
                Decimal64Array::from_iter_values(starts.map(value)).with_data_type(light),
            );
        }
        let value = |start| i128::from_be_bytes(word(&bytes[start..])) >> (128 - 8 * width);
        Arc::new(Decimal128Array::from_iter_values(starts.map(value)).with_data_type(light))
    }

    fn strings(&self, mut bytes: &[u8], count: usize) -> Result<ArrayRef> {
        let mut values = BinaryBuilder::with_capacity(count, bytes.len() - 4 * count);
        for _ in 0..count {
            let len = bytes.try_get_u32_le().unwrap_or(u32::MAX) as usize;
            let Some(value) = bytes.split_off(..len) else {
                return exec_err!("a page ends within a string");
            };
            values.append_value(value);
        }
        Ok(match self.light {
            DataType::Utf8 => Arc::new(StringArray::try_from_binary(values.finish())?),
            _ => Arc::new(values.finish()),
        })
    }
}

/// The first bytes, or all of them and then zeros.
#[inline(always)]
fn word<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let padded = || std::array::from_fn(|nth| bytes.get(nth).copied().unwrap_or(0));
    bytes.first_chunk().copied().unwrap_or_else(padded)
}
