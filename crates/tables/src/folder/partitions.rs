//! Derives partition columns from folders named `key=value`, as Hive and Spark write them.
//!
//! For example, the files `day=1/city=Oslo/a.parquet` and `day=2/city=Rome/b.parquet` give a
//! `BIGINT` column `day` and a text column `city`.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Float64Array, Int64Array, StringArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::physical_plan::wrap_partition_type_in_dict;
use percent_encoding::percent_decode_str;

use super::select::Selection;

/// The value that Hive writes in a folder's name for NULL.
pub(super) const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// Returns the keys and values of the folders that `path` starts with, up to the first folder whose
/// name has no `=`.
fn pairs(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let folders = path
        .rsplit_once('/')
        .map_or("", |(folders, _)| folders)
        .split('/');
    folders
        .filter(|name| !name.is_empty())
        .map_while(|name| name.split_once('='))
}

/// Decodes percent escapes. Writers differ in what they escape, so a `%` that starts no escape
/// stands for itself.
fn unescaped(text: &str) -> Cow<'_, str> {
    percent_decode_str(text)
        .decode_utf8()
        .unwrap_or(text.into())
}

/// Returns each partition column, with its value for each of `paths`, which are relative to the
/// table's folder.
///
/// All paths must have the same keys in the same order. If they do not, a pattern gets no partition
/// columns, and any other selection fails.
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
        let values = match selection {
            Selection::Stock => None,
            _ => numbers(&text),
        };
        let values = values.unwrap_or_else(|| Arc::new(text));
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

/// Converts a column's values to integers, or else to floats. Returns `None` unless all values are
/// numbers as programs print them, so `month=01` and `version=1.10` stay text and keep their zeros.
fn numbers(text: &StringArray) -> Option<ArrayRef> {
    // Among numbers, these words are how writers other than Hive spell NULL.
    let is_given = |text: &&str| !["", "NULL", "null"].contains(text);
    let given = || text.iter().map(|value| value.filter(is_given));
    if given().flatten().next().is_none() && text.null_count() < text.len() {
        return None;
    }

    let integer = |text: &str| text.parse().ok().filter(|n: &i64| n.to_string() == text);
    let integers = given().map(|value| value.map_or(Some(None), |v| integer(v).map(Some)));
    if let Some(integers) = integers.collect::<Option<Int64Array>>() {
        return Some(Arc::new(integers));
    }

    let floats = given().map(|value| value.map_or(Some(None), |v| float(v).map(Some)));
    let floats = floats.collect::<Option<Float64Array>>()?;
    // "Nan" parses as a float but is also a name, so at least one value must be finite.
    let has_number = floats.iter().flatten().any(f64::is_finite);
    has_number.then(|| Arc::new(floats) as _)
}

/// Parses `text` if it is a float as a program would print it, or a word such as `inf` or `NaN`.
fn float(text: &str) -> Option<f64> {
    let number: f64 = text.parse().ok()?;
    let is_plain = number.to_string() == text.strip_suffix(".0").unwrap_or(text);
    // `1e-07` and `1.0E7` count as numbers, but `1e5` does not, since it may be a hash.
    let has_exponent = text.contains(['e', 'E']) && text.contains(['.', '-', '+']);
    let is_word = text
        .trim_start_matches('-')
        .chars()
        .all(char::is_alphabetic);
    (is_plain || is_word || has_exponent && number.is_finite()).then_some(number)
}
