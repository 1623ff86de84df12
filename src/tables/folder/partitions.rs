//! The columns that folders named `key=value` give.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int64Array, StringArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::physical_plan::wrap_partition_type_in_dict;
use percent_encoding::percent_decode_str;

use super::select::Selection;

/// What Hive writes for NULL.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

fn pairs(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let folders = path
        .rsplit_once('/')
        .map_or("", |(folders, _)| folders)
        .split('/');
    folders
        .filter(|name| !name.is_empty())
        .map_while(|name| name.split_once('='))
}

/// Writers differ in what they escape, so a `%` that starts no escape stands for itself.
fn unescaped(text: &str) -> Cow<'_, str> {
    percent_decode_str(text)
        .decode_utf8()
        .unwrap_or(text.into())
}

/// Each column with its value in each file. The paths start below the table's folder.
pub(super) fn columns(paths: &[&str], selection: &Selection) -> Result<Vec<(Field, ArrayRef)>> {
    let keys = |path| pairs(path).map(|pair| pair.0);
    let first: Vec<_> = paths.first().copied().into_iter().flat_map(keys).collect();
    if let Some(&other) = paths
        .iter()
        .find(|path| keys(path).ne(first.iter().copied()))
    {
        if let Selection::Pattern(_) = selection {
            return Ok(Vec::new());
        }
        let other: Vec<_> = keys(other).collect();
        return plan_err!("some files are partitioned by {first:?}, and others by {other:?}");
    }

    let column = |(depth, key): (usize, &&str)| {
        let values = paths
            .iter()
            .map(|path| pairs(path).nth(depth).map(|pair| pair.1));
        let text: StringArray = values
            .map(|v| v.filter(|&v| v != NULL).map(unescaped))
            .collect();
        // `month=01` stays text, so that it keeps its zero.
        let integer = |text: &str| text.parse().ok().filter(|n: &i64| n.to_string() == text);
        // Among numbers, these are how other writers spell NULL.
        let is_given = |text: &&str| !["", "NULL", "null"].contains(text);
        let integers = text.iter().map(|value| {
            value
                .filter(is_given)
                .map_or(Some(None), |v| integer(v).map(Some))
        });
        let values: ArrayRef = match (integers.collect::<Option<Int64Array>>(), selection) {
            (None, _) | (_, Selection::Stock) => Arc::new(text),
            (Some(none), _)
                if none.null_count() == none.len() && text.null_count() < text.len() =>
            {
                Arc::new(text)
            }
            (Some(integers), _) => Arc::new(integers),
        };
        let data_type = match selection {
            Selection::Stock => wrap_partition_type_in_dict(values.data_type().clone()),
            _ => values.data_type().clone(),
        };
        (
            Field::new(unescaped(key), data_type, values.null_count() > 0),
            values,
        )
    };
    Ok(first.iter().enumerate().map(column).collect())
}
