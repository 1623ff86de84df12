//! Rewrites records so that Arrow's decoder can read objects and arrays as text.
//!
//! A key that has an object or an array in some rows, and another kind of value in others, is a
//! column of text. Arrow's decoder takes only scalars for text, so the objects and arrays are put
//! in quotes first: `{"a":[1,2]}` becomes `{"a":"[1,2]"}`.

use datafusion::arrow::datatypes::{DataType, Fields};

use super::raw;

/// Appends `record` to `out`, and quotes each object or array that stands where `fields` have text.
/// What is not a valid object is copied as it is, for the decoder to judge.
pub(super) fn push_record(record: &[u8], fields: &Fields, out: &mut Vec<u8>) {
    let Some(members) = raw::members(record) else {
        return out.extend(record);
    };
    out.push(b'{');
    for (key, value) in members {
        out.extend(key);
        out.push(b':');
        let name = serde_json::from_slice::<String>(key).unwrap_or_default();
        match fields.find(&name) {
            Some((_, field)) => push_value(value, field.data_type(), out),
            None => out.extend(value),
        }
        out.push(b',');
    }
    out.pop_if(|last| *last == b',');
    out.push(b'}');
}

/// Appends `value` to `out`, and quotes the parts that are nested where `data_type` has text.
fn push_value(value: &[u8], data_type: &DataType, out: &mut Vec<u8>) {
    match (data_type, value) {
        (DataType::Utf8, [b'{' | b'[', ..]) => raw::push_quoted(value, out),
        (DataType::Struct(fields), _) => push_record(value, fields, out),
        (DataType::List(field), _) => {
            let Some(items) = raw::items(value) else {
                return out.extend(value);
            };
            out.push(b'[');
            for item in items {
                push_value(item, field.data_type(), out);
                out.push(b',');
            }
            out.pop_if(|last| *last == b',');
            out.push(b']');
        }
        _ => out.extend(value),
    }
}
