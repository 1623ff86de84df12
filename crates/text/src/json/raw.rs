//! The parts of a record's text, unparsed, so that numbers keep their digits and keys their order.
//!
//! The text is as `records` gives it, without white space. Each function gives `None` for a value
//! of another kind, and for one that is not valid.

use serde::de::IgnoredAny;

/// An object's keys, in their quotes, and its values.
pub(super) type Members<'a> = Vec<(&'a [u8], &'a [u8])>;

pub(super) fn members(object: &[u8]) -> Option<Members<'_>> {
    let mut rest = object.strip_prefix(b"{")?.strip_suffix(b"}")?;
    let mut members = Vec::new();
    while !rest.is_empty() {
        let key = next(&mut rest, b":").filter(|key| key.starts_with(b"\""))?;
        members.push((key, next(&mut rest, b",")?));
    }
    Some(members)
}

pub(super) fn items(array: &[u8]) -> Option<Vec<&[u8]>> {
    let mut rest = array.strip_prefix(b"[")?.strip_suffix(b"]")?;
    let mut items = Vec::new();
    while !rest.is_empty() {
        items.push(next(&mut rest, b",")?);
    }
    Some(items)
}

/// Takes a value and the separator after it.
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

/// Appends any text as a string.
pub(super) fn push_quoted(text: &[u8], out: &mut Vec<u8>) {
    let string = serde_json::Value::from(String::from_utf8_lossy(text));
    out.extend(string.to_string().into_bytes());
}
