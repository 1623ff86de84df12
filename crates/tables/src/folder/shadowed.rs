//! Warns of a column that is both stored in a file and named by its folder, with different values.
//!
//! Many writers keep a partition column in both places, with one value. The table takes the
//! folder's value, as Hive and Spark do. So if `day=1/a.parquet` stores a `day` of 2, queries see
//! 1, and must be told.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Scalar};
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::arrow::compute::{can_cast_types, cast};
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::Result;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::survey::SchemaGroup;
use skyline_scan::Remark;
use skyline_scan::value_type;
use skyline_text::{self as text, InspectedTable};

/// Returns a warning if the bounds of a Parquet file show that its column `name` differs from its
/// folder's value, or else if some file lacks the bounds to tell.
///
/// `values` has the folder's value for each file, in the order of the files in `groups`.
pub(super) fn in_parquet(
    name: &str,
    values: &ArrayRef,
    groups: &[&SchemaGroup],
) -> Result<Option<Remark>> {
    let (mut start, mut unchecked) = (0, None);
    for group in groups {
        let values = values.slice(start, group.files.len());
        start += group.files.len();
        let Ok(column) = group.schema.index_of(name) else {
            continue;
        };

        for (nth, file) in group.files.iter().enumerate() {
            let (path, value) = (&file.location.meta.location, values.slice(nth, 1));
            if file.rows == Some(0) {
                continue;
            }
            let Some(bounds) = &group.bounds[column] else {
                unchecked.get_or_insert(path);
                continue;
            };
            let nulls = bounds.nulls.as_primitive::<UInt64Type>();
            let nulls = nulls.is_valid(nth).then(|| nulls.value(nth));
            if nulls > Some(0) && value.is_valid(0) {
                return differs(name, &value, "NULL", path);
            }
            for bound in [&bounds.min, &bounds.max] {
                if bound.is_valid(nth) {
                    if let Some(other) = other_than(&value, &bound.slice(nth, 1))? {
                        return differs(name, &value, &other, path);
                    }
                } else if nulls != file.rows {
                    unchecked.get_or_insert(path);
                }
            }
        }
    }

    Ok(unchecked.map(|path| {
        let text = format!(
            "is taken from the names of folders. {path} has a column of that name too, and no \
             statistics to show that the two agree. {ADVICE}"
        );
        Remark::warning(name, text)
    }))
}

/// Returns a warning if the column `name` of a text file differs from its folder's value. Text has
/// no bounds, so this reads the column. `values` has the folder's value for each of `files`.
pub(super) async fn in_text(
    name: &str,
    values: &ArrayRef,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    found: &InspectedTable,
) -> Result<Option<Remark>> {
    const BATCH_ROWS: usize = 8192;

    for (nth, file) in files.iter().enumerate() {
        let Ok(column) = found.schemas[nth].index_of(name) else {
            continue;
        };
        let (value, schema) = (values.slice(nth, 1), found.schemas[nth].project(&[column])?);
        let reading = &found.readings[nth];
        let mut batches = text::read(store.clone(), file, reading, schema.into(), BATCH_ROWS);
        while let Some(batch) = batches.try_next().await? {
            // A file that lacks the column gives only NULLs, and then the folder hides nothing.
            let stored = batch.column(0);
            if stored.logical_null_count() < stored.len()
                && let Some(other) = other_than(&value, stored)?
            {
                return differs(name, &value, &other, &file.location);
            }
        }
    }
    Ok(None)
}

const ADVICE: &str = "To get a file's own values, name the file or its folder.";

/// Returns the warning that `file` stores `other` in the column `name`, where its folder says
/// `value`.
fn differs(name: &str, value: &ArrayRef, other: &str, file: &Path) -> Result<Option<Remark>> {
    let value = shown(value, 0)?;
    let text = format!(
        "is taken from the names of folders, so it is {value} in all rows of {file}, though that \
         file has {other} in a column of the same name. {ADVICE}"
    );
    Ok(Some(Remark::warning(name, text)))
}

/// Returns the first of the `stored` values that differs from the folder's `value`, as text for a
/// message. Values are compared in the stored type, so `month=01` equals the integer 1.
fn other_than(value: &ArrayRef, stored: &ArrayRef) -> Result<Option<String>> {
    let stored = cast(stored, value_type(stored.data_type()))?;
    let text = cast(value, &DataType::Utf8)?;
    if stored.data_type().is_nested() || !can_cast_types(&DataType::Utf8, stored.data_type()) {
        return shown(&stored, 0).map(Some);
    }
    let differing = distinct(&stored, &Scalar::new(cast(&text, stored.data_type())?))?;
    let first = differing.values().set_indices().next();
    first.map(|row| shown(&stored, row)).transpose()
}

/// Formats one value for a message.
fn shown(values: &ArrayRef, row: usize) -> Result<String> {
    Ok(match values.is_null(row) {
        true => "NULL".into(),
        false => format!("'{}'", array_value_to_string(values, row)?),
    })
}
