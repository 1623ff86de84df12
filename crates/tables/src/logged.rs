//! Helpers that Delta and Iceberg share.
//!
//! Both are *logged* tables: their files are named by a log of commits, and not found by a listing.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StructArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};

use super::address::Address;
use crate::stores::store_kind;
use skyline_scan::Location;

/// Returns the location of a file that the log of the table at `root` names. `table` is the table's
/// unique id.
///
/// A file in the same bucket as `root` is read through the store of `root`. Spark writes `s3a://`
/// for `s3://`, and the session may have a store only for the scheme that the user wrote.
pub(super) fn location(root: &Address, file: Address, size: u64, table: &str) -> Location {
    let place = |address: &Address| {
        let url = address.store_url();
        let host = &url[url::Position::BeforeHost..url::Position::AfterPort];
        (store_kind(url), format!("{}@{host}", url.username()))
    };
    let is_beside = Arc::ptr_eq(&root.store, &file.store)
        || root.store == file.store
        || place(root).0.is_some() && place(root) == place(&file);
    let store = if is_beside {
        root.store.clone()
    } else {
        file.store
    };
    // A file in another bucket is read with the table's credentials too.
    #[cfg(feature = "catalogs")]
    let store = match is_beside {
        true => store,
        false => crate::stores::scope::within(crate::stores::scope::of(root.store_url()), store),
    };
    Location::logged(store, file.path, size, table)
}

/// Returns the nested column at a path of field names, or `None` if there is no such column. The
/// result is NULL wherever a struct along the path is NULL.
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

/// Returns the Arrow type of a map with these keys and values.
pub(super) fn map_of(key: Field, value: Field) -> DataType {
    let pair = vec![key.with_nullable(false), value];
    DataType::Map(
        FieldRef::new(Field::new_struct("entries", pair, false)),
        false,
    )
}

/// Returns a string that is greater than all strings that start with `prefix`, such as `Oslp` for
/// `Oslo`. Returns `None` if no character of `prefix` has a successor.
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
