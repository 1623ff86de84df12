//! Converts *raw* leaves, which the `parquet` crate decodes as bare bytes because it cannot give
//! their true type.
//!
//! A raw leaf may lie at any depth of lists, maps and structs. The leaves of an Arrow type, taken
//! depth first, are in the order of Parquet's leaves, which is how the two are paired.

use std::slice::Iter;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, AsArray, Decimal256Array, FixedSizeBinaryArray, IntervalDayTimeArray,
    IntervalMonthDayNanoArray, RecordBatch, make_array,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Field, FieldRef, Fields, IntervalDayTime, IntervalMonthDayNano, IntervalUnit, Schema,
    i256,
};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::{ConvertedType, Type as PhysicalType};
use datafusion::parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, Type, TypePtr};

use crate::bounds::value_type;
use crate::columns::counted_batch;

/// The number of digits of the greatest 128-bit integer.
const DIGITS_OF_128_BITS: u8 = 39;
const MILLISECONDS_IN_A_DAY: u32 = 86_400_000;

/// What the bytes of a raw leaf mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RawType {
    /// Months, days and milliseconds, each in four little-endian bytes.
    Interval,
    /// The same, for a table whose type has no months.
    DayTime,
    /// A little-endian integer of 16 bytes, in two's complement.
    Int128,
    /// A little-endian integer of 16 bytes, without a sign.
    UInt128,
}

impl RawType {
    /// Converts the `bytes` of the column `name`.
    fn convert(self, bytes: &FixedSizeBinaryArray, name: &str) -> Result<ArrayData> {
        let part = |value: &[u8], nth: usize| u32::from_le_bytes(value.as_chunks().0[nth]);
        let decimals = |number: fn(u128) -> i256| {
            let value = |value: &[u8]| number(u128::from_le_bytes(value.as_chunks().0[0]));
            let data_type = DataType::Decimal256(DIGITS_OF_128_BITS, 0);
            Decimal256Array::from_unary(bytes, value)
                .with_data_type(data_type)
                .into_data()
        };
        Ok(match self {
            Self::Int128 => decimals(|bits| i256::from_i128(bits as i128)),
            Self::UInt128 => decimals(|bits| i256::from_parts(bits, 0)),
            Self::Interval => IntervalMonthDayNanoArray::from_unary(bytes, |value| {
                let nanoseconds = i64::from(part(value, 2)) * 1_000_000;
                IntervalMonthDayNano::new(part(value, 0) as i32, part(value, 1) as i32, nanoseconds)
            })
            .into_data(),
            Self::DayTime if bytes.iter().flatten().any(|value| part(value, 0) != 0) => {
                return exec_err!(
                    "column {name} has intervals with months, which its type in the table cannot \
                     hold. Declare it as INTERVAL, or name the file in FROM"
                );
            }
            Self::DayTime => IntervalDayTimeArray::from_unary(bytes, |value| {
                let (days, time) = (part(value, 1), part(value, 2));
                // Arrow's milliseconds have a sign, and so hold only half as many.
                let carried = if time > i32::MAX as u32 {
                    time / MILLISECONDS_IN_A_DAY
                } else {
                    0
                };
                let time = time - carried * MILLISECONDS_IN_A_DAY;
                IntervalDayTime::new(days.wrapping_add(carried) as i32, time as i32)
            })
            .into_data(),
        })
    }
}

/// For each leaf of a batch, what its bytes mean if it is raw.
pub(in crate::parquet) struct RawLeaves(pub(super) Vec<Option<RawType>>);

impl RawLeaves {
    /// Gives the raw leaves of `batch` their true types.
    pub fn convert(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (mut leaves, mut fields, mut columns) = (self.0.iter(), Vec::new(), Vec::new());
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let converted = convert(column.to_data(), field.name(), &mut leaves)?;
            fields.push(retyped(field, &converted));
            columns.push(make_array(converted));
        }
        counted_batch(Arc::new(Schema::new(fields)), columns, batch.num_rows())
    }
}

/// Converts the raw leaves within `data`, and takes an element of `leaves` for each leaf.
fn convert(data: ArrayData, name: &str, leaves: &mut Iter<Option<RawType>>) -> Result<ArrayData> {
    use DataType::*;
    if !data.data_type().is_nested() {
        return match leaves.next().copied().flatten() {
            Some(raw) => {
                let bytes = cast(&make_array(data.clone()), value_type(data.data_type()))?;
                raw.convert(bytes.as_fixed_size_binary(), name)
            }
            None => Ok(data),
        };
    }
    let children = data
        .child_data()
        .iter()
        .map(|child| convert(child.clone(), name, leaves));
    let children = children.collect::<Result<Vec<_>>>()?;
    let item = |field| retyped(field, &children[0]);
    let data_type = match data.data_type() {
        Struct(fields) => Struct(
            fields
                .iter()
                .zip(&children)
                .map(|(f, c)| retyped(f, c))
                .collect(),
        ),
        List(field) => List(item(field)),
        LargeList(field) => LargeList(item(field)),
        ListView(field) => ListView(item(field)),
        LargeListView(field) => LargeListView(item(field)),
        FixedSizeList(field, len) => FixedSizeList(item(field), *len),
        Map(field, is_sorted) => Map(item(field), *is_sorted),
        other => other.clone(),
    };
    Ok(data
        .into_builder()
        .data_type(data_type)
        .child_data(children)
        .build()?)
}

fn retyped(field: &FieldRef, data: &ArrayData) -> FieldRef {
    Arc::new(
        field
            .as_ref()
            .clone()
            .with_data_type(data.data_type().clone()),
    )
}

/// Returns the fields that the `decoded` ones have once their `raw` leaves are converted.
pub(super) fn true_fields(decoded: &Fields, raw: &[Option<RawType>]) -> Result<Fields> {
    if raw.iter().all(Option::is_none) {
        return Ok(decoded.clone());
    }
    let empty = RecordBatch::new_empty(Arc::new(Schema::new(decoded.clone())));
    Ok(RawLeaves(raw.to_vec())
        .convert(&empty)?
        .schema()
        .fields()
        .clone())
}

/// Returns whether `field` has intervals of days and milliseconds, at any depth.
pub(super) fn has_day_time(field: &Field) -> bool {
    let is_day_time = |part: &Field| *part.data_type() == DataType::Interval(IntervalUnit::DayTime);
    Schema::new(vec![field.clone()])
        .flattened_fields()
        .into_iter()
        .any(is_day_time)
}

/// Returns the schema `parquet` with bare bytes in place of its intervals, and for each leaf
/// whether it was one.
pub(super) fn intervals_as_bytes(
    parquet: &SchemaDescPtr,
) -> Result<(SchemaDescPtr, Vec<Option<RawType>>)> {
    let leaves = parquet.columns().iter();
    let raw: Vec<_> = leaves
        .map(|leaf| is_interval(leaf.self_type()).then_some(RawType::Interval))
        .collect();
    if raw.iter().all(Option::is_none) {
        return Ok((parquet.clone(), raw));
    }
    let root = without_intervals(&parquet.root_schema_ptr())?;
    Ok((Arc::new(SchemaDescriptor::new(root)), raw))
}

fn is_interval(leaf: &Type) -> bool {
    let info = leaf.get_basic_info();
    info.converted_type() == ConvertedType::INTERVAL && info.logical_type_ref().is_none()
}

fn without_intervals(node: &TypePtr) -> Result<TypePtr> {
    Ok(Arc::new(match node.as_ref() {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: fields
                .iter()
                .map(without_intervals)
                .collect::<Result<_>>()?,
        },
        Type::PrimitiveType {
            basic_info: info, ..
        } if is_interval(node) => {
            Type::primitive_type_builder(info.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY)
                .with_length(12)
                .with_repetition(info.repetition())
                .with_id(info.has_id().then(|| info.id()))
                .build()?
        }
        _ => return Ok(node.clone()),
    }))
}
