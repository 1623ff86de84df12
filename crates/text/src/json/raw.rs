//! Takes the text of a record apart without parsing its values, so that numbers keep their digits
//! and keys their order.
//!
//! The text must be as `records` gives it, without white space.

use serde::de::IgnoredAny;

/// The keys of an object, still in their quotes, each with the text of its value.
pub(super) type Members<'a> = Vec<(&'a [u8], &'a [u8])>;

/// Returns the members of `object`, or `None` if it is not a valid object.
pub(super) fn members(object: &[u8]) -> Option<Members<'_>> {
    let mut rest = object.strip_prefix(b"{")?.strip_suffix(b"}")?;
    let mut members = Vec::new();
    while !rest.is_empty() {
        let key = next(&mut rest, b":").filter(|key| key.starts_with(b"\""))?;
        members.push((key, next(&mut rest, b",")?));
    }
    Some(members)
}

/// Returns the text of each item of `array`, or `None` if it is not a valid array.
pub(super) fn items(array: &[u8]) -> Option<Vec<&[u8]>> {
    let mut rest = array.strip_prefix(b"[")?.strip_suffix(b"]")?;
    let mut items = Vec::new();
    while !rest.is_empty() {
        items.push(next(&mut rest, b",")?);
    }
    Some(items)
}

/// Takes one value, and the `separator` after it unless the text ends, from the start of `rest`.
/// Returns the text of the value.
fn next<'a>(rest: &mut &'a [u8], separator: &[u8]) -> Option<&'a [u8]> {
    let mut values = serde_json::Deserializer::from_slice(rest).into_iter::<IgnoredAny>();
    values.next()?.ok()?;
    let (value, after) = rest.split_at(values.byte_offset());
    *rest = if after.is_empty() {
        after
    } else {
        after.strip_prefix(separator)?
    };
    Some(value)
}

/// Appends any `text` to `out` as a JSON string.
pub(super) fn push_quoted(text: &[u8], out: &mut Vec<u8>) {
    let string = serde_json::Value::from(String::from_utf8_lossy(text));
    out.extend(string.to_string().into_bytes());
}
