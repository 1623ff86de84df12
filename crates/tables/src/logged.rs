//! What Delta and Iceberg share.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StructArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;

use super::address::Address;
use super::lakes::Lakes;
use crate::stores::kind_of;
use skyline_scan::{Location, Manifest};

/// The manifest of a snapshot, made only if the session's last one of this table was of another.
pub(super) async fn cached(
    lakes: &Lakes,
    table: &Address,
    snapshot: String,
    make: impl Future<Output = Result<Manifest>>,
) -> Result<Arc<Manifest>> {
    let known = lakes.recall::<(String, Arc<Manifest>)>(&table.to_string());
    if let Some(known) = known.filter(|known| known.0 == snapshot) {
        return Ok(known.1.clone());
    }
    let manifest = Arc::new(make.await?.tidy()?);
    let kept = Arc::new((snapshot, manifest.clone()));
    lakes.keep(table.to_string(), kept, manifest.memory());
    Ok(manifest)
}

/// A file that the log of the table at `root` names. Spark writes `s3a://` for `s3://`, and the
/// session may have a store for only the one that the user wrote.
pub(super) fn location(root: &Address, file: Address, size: u64, table: &str) -> Location {
    let place = |address: &Address| {
        let url = address.store_url();
        (kind_of(url), url.authority().to_owned())
    };
    let is_beside = Arc::ptr_eq(&root.store, &file.store)
        || root.store == file.store
        || place(root).0.is_some() && place(root) == place(&file);
    let store = if is_beside {
        root.store.clone()
    } else {
        file.store
    };
    Location::logged(store, file.path, size, table)
}

/// The column at a path of names, NULL wherever a struct on the way is.
pub(super) fn child(parent: &StructArray, path: &[&str]) -> Option<ArrayRef> {
    let (name, rest) = path.split_first()?;
    let mut column = parent.column_by_name(name)?.clone();
    if parent.null_count() > 0 {
        column = nullif(&column, &is_null(parent).ok()?).ok()?;
    }
    if rest.is_empty() {
        Some(column)
    } else {
        child(column.as_struct_opt()?, rest)
    }
}

pub(super) fn map_of(key: Field, value: Field) -> DataType {
    let pair = vec![key.with_nullable(false), value];
    DataType::Map(
        FieldRef::new(Field::new_struct("entries", pair, false)),
        false,
    )
}

/// A string that is greater than all that start with this one.
pub(super) fn above_prefix(prefix: &str) -> Option<String> {
    let next = |(at, last): (usize, char)| Some((at, (last..=char::MAX).nth(1)?));
    let (at, next) = prefix.char_indices().rev().find_map(next)?;
    Some(format!("{}{next}", &prefix[..at]))
}

#[test]
fn a_prefix_is_passed_at_its_last_letter_that_has_a_next() {
    assert_eq!(above_prefix("Oslo").unwrap(), "Oslp");
    assert_eq!(above_prefix("a\u{d7ff}").unwrap(), "a\u{e000}");
    assert_eq!(above_prefix("a\u{10ffff}").unwrap(), "b");
    assert_eq!(above_prefix(""), None);
}
