//! Reads ranges of rows from a caller's NumPy or Arrow column, without a copy where possible. All
//! of the extension's `unsafe` code is in this file.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, make_array, new_empty_array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::Result;
use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;

use crate::table::Table;

/// One column of the caller's data, which stays in the caller's memory.
pub struct Column {
    /// The type of the arrays that [`Column::read`] returns.
    pub data_type: DataType,
    pub len: usize,
    values: Values,
}

/// The memory of a column, in NumPy's layout or in Arrow's.
enum Values {
    Strided(Strided),
    /// Non-empty Arrow arrays in order, each with the number of its first row.
    Chunks(Vec<(usize, ArrayRef)>),
}

/// A one-dimensional NumPy array of numbers, whose items need not be adjacent. Row `i` is at
/// `address + i * stride`. For example, this is column 1 of a row-major matrix of three `f64`
/// columns, with a stride of 24:
///
/// ```text
/// a0 b0 c0 a1 b1 c1 a2 b2 c2
///    ^        ^        ^
///    address  + 24     + 48
/// ```
struct Strided {
    /// A reference to the array. While it is held, NumPy neither frees nor moves the memory.
    array: Arc<AssertUnwindSafe<Py<PyAny>>>,
    /// The address of row 0.
    address: usize,
    /// The distance from one row to the next, in bytes. It is negative in a reversed view.
    stride: isize,
}

impl Column {
    /// Wraps `source`, which is either a [`Table`] of one column, or a one-dimensional NumPy array
    /// of numbers in the machine's byte order.
    pub fn new(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        match source.cast::<Table>() {
            Ok(table) => Ok(Self::of_arrow(table.get())),
            Err(_) => Self::of_numpy(source),
        }
    }

    fn of_arrow(table: &Table) -> Self {
        let (mut len, mut chunks) = (0, Vec::new());
        for batch in table.batches.iter().filter(|batch| batch.num_rows() > 0) {
            chunks.push((len, batch.column(0).clone()));
            len += batch.num_rows();
        }
        let data_type = match table.schema.field(0).data_type() {
            // Several dictionaries are decoded, since their keys could overflow when concatenated.
            DataType::Dictionary(_, values) if chunks.len() > 1 => values.as_ref(),
            other => other,
        };
        Self {
            data_type: data_type.clone(),
            len,
            values: Values::Chunks(chunks),
        }
    }

    /// Wraps a NumPy array by its `__array_interface__`. The buffer protocol would give the same
    /// facts, but is not in the stable ABI of Python 3.10.
    fn of_numpy(array: &Bound<'_, PyAny>) -> PyResult<Self> {
        let py = array.py();
        let interface = array.getattr(intern!(py, "__array_interface__"))?;
        let code: String = interface.get_item(intern!(py, "typestr"))?.extract()?;
        let (len,): (usize,) = interface.get_item(intern!(py, "shape"))?.extract()?;
        let (address, _): (usize, bool) = interface.get_item(intern!(py, "data"))?.extract()?;
        let (stride,): (isize,) = array.getattr(intern!(py, "strides"))?.extract()?;

        let native = if cfg!(target_endian = "big") {
            '>'
        } else {
            '<'
        };
        let data_type = match code.trim_start_matches([native, '|']) {
            "f8" => DataType::Float64,
            "f4" => DataType::Float32,
            "f2" => DataType::Float16,
            "i8" => DataType::Int64,
            "i4" => DataType::Int32,
            "i2" => DataType::Int16,
            "i1" => DataType::Int8,
            "u8" => DataType::UInt64,
            "u4" => DataType::UInt32,
            "u2" => DataType::UInt16,
            "u1" | "b1" => DataType::UInt8,
            _ => return Err(PyTypeError::new_err(format!("{code} is no native number"))),
        };
        let array = Arc::new(AssertUnwindSafe(array.clone().unbind()));
        let values = Values::Strided(Strided {
            array,
            address,
            stride,
        });
        Ok(Self {
            data_type,
            len,
            values,
        })
    }

    /// Returns `rows` as an Arrow array. Rows are copied only if they are not adjacent and aligned
    /// in memory, or their dictionary must be decoded.
    pub fn read(&self, rows: Range<usize>) -> Result<ArrayRef> {
        assert!(rows.end <= self.len);
        if rows.is_empty() {
            return Ok(new_empty_array(&self.data_type));
        }
        match &self.values {
            Values::Strided(strided) => {
                let data = ArrayData::builder(self.data_type.clone()).len(rows.len());
                // SAFETY: the rows are in the array, and the type has the width of its items.
                let buffer = unsafe {
                    match self.data_type.primitive_width() {
                        Some(8) => strided.read::<u64>(rows),
                        Some(4) => strided.read::<u32>(rows),
                        Some(2) => strided.read::<u16>(rows),
                        _ => strided.read::<u8>(rows),
                    }
                };
                Ok(make_array(data.add_buffer(buffer).build()?))
            }
            Values::Chunks(chunks) => {
                let first = chunks.partition_point(|chunk| chunk.0 <= rows.start) - 1;
                let mut parts = Vec::new();
                for (start, chunk) in chunks[first..].iter().take_while(|c| c.0 < rows.end) {
                    let (from, to) = (rows.start.saturating_sub(*start), rows.end - start);
                    let part = chunk.slice(from, to.min(chunk.len()) - from);
                    parts.push(cast(&part, &self.data_type)?);
                }
                Ok(concat(
                    &parts.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
                )?)
            }
        }
    }
}

impl Strided {
    /// Returns the items of `rows` as a buffer, which shares NumPy's memory if they are adjacent
    /// and aligned.
    ///
    /// # Safety
    ///
    /// `rows` must lie within the array, and the array's items must be as wide as `T`.
    unsafe fn read<T: ArrowNativeType>(&self, rows: Range<usize>) -> Buffer {
        let (base, stride) = (self.address as *mut u8, self.stride);
        let item = move |row: usize| base.wrapping_offset(row as isize * stride).cast::<T>();

        match NonNull::new(item(rows.start)) {
            Some(first) if stride == size_of::<T>() as isize && first.is_aligned() => {
                let bytes = rows.len() * size_of::<T>();
                // SAFETY: the items lie together, and the buffer keeps the array alive.
                unsafe { Buffer::from_custom_allocation(first.cast(), bytes, self.array.clone()) }
            }
            _ => {
                // SAFETY: each row is in the array, and any bit pattern is a valid `T`.
                let values = rows.map(|row| unsafe { item(row).read_unaligned() });
                Buffer::from_vec(values.collect())
            }
        }
    }
}
