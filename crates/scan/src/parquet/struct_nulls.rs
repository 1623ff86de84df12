//! Makes the fields of a NULL struct NULL too.
//!
//! If a struct may be NULL and a field of it may not, the `parquet` crate leaves any value in that
//! field where the struct is NULL. DataFusion takes a field without a look at its struct
//! (`extract_single_field`, in `datafusion-functions/src/core/getfield.rs`), and so shows the value:
//!
//! ```text
//! s          s['a'] as decoded   s['a'] after `inherit`
//! {a: 5}     5                   5
//! NULL       7                   NULL
//! {a: 7}     7                   7
//! ```

use datafusion::arrow::array::{ArrayRef, AsArray, make_array};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;

/// Returns whether `field` is or contains a struct that may be NULL, with a field that may not.
pub(crate) fn has_required_fields(field: &Field) -> bool {
    use DataType::*;
    let is_required = |child: &FieldRef| field.is_nullable() && !child.is_nullable();
    match field.data_type() {
        Struct(children) => (children.iter()).any(|c| is_required(c) || has_required_fields(c)),
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _)
        | Map(item, _) => has_required_fields(item),
        _ => false,
    }
}

/// Returns `array` with the fields of each NULL struct in it set to NULL, at any depth.
pub(super) fn inherit(array: &ArrayRef) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return Ok(array.clone());
    }
    let data = array.to_data();
    let is_absent = array.as_struct_opt().filter(|_| data.null_count() > 0);
    let is_absent = is_absent.map(|structs| is_null(structs)).transpose()?;
    let mut children = Vec::new();
    for child in data.child_data() {
        let mut child = make_array(child.clone());
        if let Some(is_absent) = &is_absent {
            child = nullif(&child, is_absent)?;
        }
        children.push(inherit(&child)?.to_data());
    }
    Ok(make_array(
        data.into_builder().child_data(children).build()?,
    ))
}
