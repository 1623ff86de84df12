//! Narrows a table's whole manifest to the columns and files that one scan needs.
//!
//! A table provider calls [`columns`] and then [`files`] as it plans a scan. [`is_pushable`] and
//! [`is_exact`] say which filters it can take from DataFusion for that purpose.

use std::sync::Arc;

use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::{Guarantee, LiteralGuarantee};

use crate::bounds::{Bounds, keeps_order, value_type};
use crate::columns::counted_batch;
use crate::columns::{rebind, used_columns};
use crate::manifest::Manifest;
use crate::pruning::Pruner;

/// Returns whether a filter uses columns and depends on nothing but the values in a row, so that a
/// scan can use it.
pub fn is_pushable(filter: &Expr) -> bool {
    let is_obstacle = |expr: &Expr| {
        Ok(match expr {
            Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) => true,
            Expr::OuterReferenceColumn(..) => true,
            other => other.is_volatile_node(),
        })
    };
    filter.any_column_refs() && filter.exists(is_obstacle).is_ok_and(|found| !found)
}

/// Returns whether a filter uses only the columns named in `partitions`. Such a filter keeps or
/// drops each file whole, so [`files`] applies it exactly and the plan need not apply it again.
pub fn is_exact(filter: &Expr, partitions: &[String]) -> bool {
    let columns = filter.column_refs();
    !columns.is_empty() && columns.iter().all(|c| partitions.contains(&c.name))
}

/// Returns a manifest with the projected columns of `table`, followed by any other columns that the
/// filters use.
///
/// `table` is the schema from when the table was opened, and the manifest `whole` may be newer. So
/// columns are found by name. It is an error if a column is gone or has changed its type, unless
/// the table is a folder and the column can still be read as its former type.
pub fn columns(
    whole: &Manifest,
    table: &Schema,
    projection: Option<&Vec<usize>>,
    filters: &[Expr],
) -> Result<Manifest> {
    let all = || (0..table.fields().len()).collect();
    let mut needed: Vec<usize> = projection.cloned().unwrap_or_else(all);
    for column in filters.iter().flat_map(Expr::column_refs) {
        let index = table.index_of(&column.name)?;
        if !needed.contains(&index) {
            needed.push(index);
        }
    }
    let wanted = table.project(&needed)?;
    if whole.files.is_empty() {
        let columns = vec![None; needed.len()];
        let of_table = whole.remarks.iter().filter(|r| r.column.is_none());
        return Ok(Manifest {
            note: whole.note.clone(),
            remarks: of_table.cloned().collect(),
            version: whole.version,
            ..Manifest::new(Arc::new(wanted), Vec::new(), columns)
        });
    }

    let find = |field: &FieldRef| match whole.schema.column_with_name(field.name()) {
        Some((index, now)) if now.data_type() == field.data_type() => Ok(index),
        Some((index, now))
            if whole.identities.is_none() && is_lossless_as(now.data_type(), field.data_type()) =>
        {
            Ok(index)
        }
        now => plan_err!(
            "column {} was {} when its table was opened, but is now {}. Create the table or view \
             again",
            field.name(),
            field.data_type(),
            now.map_or("gone".into(), |(_, now)| now.data_type().to_string())
        ),
    };
    let found = wanted.fields().iter().map(find);
    let mut manifest = whole.project(&found.collect::<Result<Vec<_>>>()?)?;
    // Remarks are chosen here, since a column that only selects files is later dropped from the
    // scan.
    let is_needed = |column: &String| wanted.column_with_name(column).is_some();
    (manifest.remarks).retain(|remark| remark.column.as_ref().is_none_or(is_needed));

    // A folder's columns are read as the types in `table`, so their bounds must have those types.
    if manifest.identities.is_none() {
        for (stats, field) in manifest.columns.iter_mut().zip(wanted.fields()) {
            if let Some(stats) = stats {
                stats.bounds = match stats.values() {
                    Some(values) => {
                        let rows = manifest.files.iter().map(|file| file.rows);
                        let values = cast(values, value_type(field.data_type()))?;
                        Bounds::constant(&values, rows)?
                    }
                    None => stats.bounds.cast(field.data_type())?,
                };
            }
        }
        manifest.schema = Arc::new(wanted);
    }
    Ok(manifest)
}

/// Returns whether a folder's column, whose files `now` have one type, can be read as the type that
/// it had `before`, with nothing lost.
fn is_lossless_as(now: &DataType, before: &DataType) -> bool {
    let (now, before) = (value_type(now), value_type(before));
    now.is_null()
        || now.is_nested() && before.is_nested()
        || now.is_integer() && (before.is_string() || *before == DataType::Float64)
        || keeps_order(now, before)
            && !(now.is_decimal() && before.is_integer())
            && (now.is_string() || comparison_coercion(now, before).as_ref() == Some(before))
}

/// Drops from the manifest the files in which no row can pass the filters.
///
/// A file is ruled out by its partition values, by a column's [`FileLookup`](crate::FileLookup) or
/// by its bounds. The last two are used only if DataFusion's option `parquet.pruning` is on.
pub fn files(
    manifest: Manifest,
    filters: &[Expr],
    partitions: &[String],
    session: &dyn Session,
) -> Result<Manifest> {
    if filters.is_empty() || manifest.files.is_empty() {
        return Ok(manifest);
    }
    let schema = manifest.table_schema();
    let logical = schema.clone().try_into()?;
    let mut kept = vec![true; manifest.files.len()];
    let mut keep = |verdicts: Vec<bool>| kept.iter_mut().zip(verdicts).for_each(|(k, v)| *k &= v);

    let mut others = Vec::new();
    for filter in filters {
        let physical = session.create_physical_expr(filter.clone(), &logical);
        // Nothing else applies an exact filter, so its errors count. Any other filter is applied to
        // the rows later, and is only tried here.
        if is_exact(filter, partitions) {
            keep(by_values(&manifest, &physical?)?);
        } else if let Ok(physical) = physical {
            by_values(&manifest, &physical).map(&mut keep).ok();
            others.push(physical);
        }
    }
    if session.config_options().execution.parquet.pruning {
        others
            .iter()
            .flat_map(|f| by_lookups(&manifest, f))
            .for_each(&mut keep);
        if let Some(pruner) = Pruner::new(&others, &schema) {
            let fields = schema.fields().iter().enumerate();
            let bounds: Vec<_> = fields
                .map(|(c, f)| manifest.bounds(c, f.data_type()))
                .collect();
            let rows = manifest.files.iter().map(|file| file.rows);
            keep(pruner.may_match(rows.collect(), &bounds));
        }
    }
    manifest.take((0..kept.len()).filter(|&file| kept[file]))
}

/// Evaluates a filter once for each file, and returns which files pass. Fails unless each column
/// that the filter uses has one value in each file.
fn by_values(manifest: &Manifest, filter: &Arc<dyn PhysicalExpr>) -> Result<Vec<bool>> {
    let used = used_columns([filter].into_iter());
    let mut values = Vec::new();
    for &column in &used {
        let field = manifest.schema.field(column);
        match manifest.columns[column].as_ref().and_then(|c| c.values()) {
            Some(of_files) => values.push(cast(of_files, field.data_type())?),
            None => {
                return plan_err!(
                    "the table is no longer partitioned by {}. Create the table or view again",
                    field.name()
                );
            }
        }
    }
    let files = manifest.files.len();
    let schema = Arc::new(manifest.schema.project(&used)?);
    let batch = counted_batch(schema, values, files)?;
    let verdicts = rebind(filter.clone(), &used)?.evaluate(&batch)?;
    let verdicts = verdicts.into_array(files)?;
    let verdicts = as_boolean_array(&verdicts)?.iter();
    Ok(verdicts.map(|verdict| verdict == Some(true)).collect())
}

/// Returns a mask of files for each column that has a lookup and that the filter limits to a list
/// of values, as `id IN (1, 2)` does. The mask is true for the files that may hold one of the
/// values.
fn by_lookups(manifest: &Manifest, filter: &Arc<dyn PhysicalExpr>) -> Vec<Vec<bool>> {
    let candidate_files = |listed: LiteralGuarantee| {
        let column = manifest.schema.index_of(&listed.column.name).ok()?;
        let lookup = manifest.columns[column].as_ref()?.lookup.as_ref()?;
        let mut any = vec![false; manifest.files.len()];
        for value in &listed.literals {
            any.iter_mut()
                .zip(lookup(value)?)
                .for_each(|(any, may)| *any |= may);
        }
        Some(any)
    };
    let guarantees = LiteralGuarantee::analyze(filter).into_iter();
    let listed = guarantees.filter(|found| found.guarantee == Guarantee::In);
    listed.filter_map(candidate_files).collect()
}
