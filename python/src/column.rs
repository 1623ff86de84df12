//! One column of the caller's, read where it lies. All `unsafe` of the extension is here.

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

pub struct Column {
    pub data_type: DataType,
    pub len: usize,
    values: Values,
}

enum Values {
    Strided(Strided),
    /// Each with the number of its first row.
    Chunks(Vec<(usize, ArrayRef)>),
}

/// A NumPy array of numbers, such as a column of a matrix that is stored by rows.
struct Strided {
    /// While we hold it, NumPy neither frees nor moves the memory.
    array: Arc<AssertUnwindSafe<Py<PyAny>>>,
    address: usize,
    /// In bytes. It is negative in a reversed view.
    stride: isize,
}

impl Column {
    /// From a NumPy array of native numbers in one dimension, or from a table of one column.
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
            // The keys of several dictionaries could overflow when they are joined.
            DataType::Dictionary(_, values) if chunks.len() > 1 => values.as_ref(),
            other => other,
        };
        Self {
            data_type: data_type.clone(),
            len,
            values: Values::Chunks(chunks),
        }
    }

    /// The buffer protocol is not in the stable ABI of Python 3.10, but this says the same.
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

    /// It copies only rows that do not lie together.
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
    /// # Safety
    ///
    /// The rows must be in the array, and its items as wide as `T`.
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
                // SAFETY: each row is in the array, and any bits are a number.
                let values = rows.map(|row| unsafe { item(row).read_unaligned() });
                Buffer::from_vec(values.collect())
            }
        }
    }
}
