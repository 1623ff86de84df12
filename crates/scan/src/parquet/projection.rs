//! Works out how the columns of a file become the columns of the table, which may differ in order,
//! number and type. It follows the steps of DataFusion's own scan, so that both give the same
//! values.
//!
//! ```text
//! table column        in this file               origin
//! price  Float64      price Float32, leaf 2      Stored: a cast of the decoded column
//! stars  Int32        absent                     Constant: NULL
//! day    Date32       only in the file's path    Constant: the manifest's value for the file
//! ```
//!
//! Nearly all of that work depends only on the file's schema, so files with one schema share a
//! [`DecodePlan`]. A [`FileProjection`] adds the constants of one file.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::datasource::physical_plan::parquet::apply_file_schema_type_coercions;
use datafusion::parquet::arrow::FieldLevels;
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};
use parking_lot::Mutex;

use super::direct::ColumnFormat;
use super::mapping::IdentityAdapter;
use super::struct_nulls::has_required_fields;
use super::types::{DurationAdapterFactory, FileSchema, RangeIndex, RawLeaves, have_one_schema};
use crate::bounds::keeps_order;
use crate::columns::{ColumnSet, Expr, FieldPath, SkimForm, rebind, used_columns};
use crate::files::ParquetFiles;

/// How many plans a [`FileProjector`] keeps. The files of a table have few schemas between them.
const MOST_DECODE_PLANS: usize = 8;

/// How to get a set of the table's columns from one file.
pub(super) struct FileProjection {
    pub plan: Arc<DecodePlan>,
    /// For each column, its constant value if the manifest gives one for this file.
    from_manifest: Vec<Option<ColumnOrigin>>,
}

impl FileProjection {
    /// Returns where the values of a column come from. `column` is an index into the set.
    pub fn origin(&self, column: usize) -> &ColumnOrigin {
        let from_manifest = self.from_manifest[column].as_ref();
        from_manifest.unwrap_or(&self.plan.origins[column])
    }
}

/// The part of a [`FileProjection`] that all files with one schema share.
pub(super) struct DecodePlan {
    /// The columns to produce, with the table's names and types.
    pub schema: SchemaRef,
    /// The description of `leaves` from which the `parquet` crate builds its Arrow reader.
    pub levels: FieldLevels,
    /// The sorted indices of the file's leaf columns that must be read.
    pub leaves: Vec<usize>,
    /// The conversion of `leaves` to their true types, if any of them needs one.
    pub raw: Option<RawLeaves>,
    /// Whether a stored column has a struct that may be NULL, with a field that may not.
    pub has_required_fields: bool,
    /// The range indexes that are used, whose labels follow the stored columns.
    pub indexes: Vec<RangeIndex>,
    pub skim: SkimPlan,
    /// The origin of each column. A column that the manifest gives has a placeholder here.
    origins: Vec<ColumnOrigin>,
}

/// How a skim divides the stored columns between [`direct`](super::direct) and the Arrow reader.
pub(super) struct SkimPlan {
    /// For each stored column, its leaf and its format if it can be read directly.
    pub direct: Vec<Option<(usize, ColumnFormat)>>,
    /// The description of the other stored columns for the Arrow reader. It is `None` unless there
    /// are columns of both kinds.
    pub other_levels: Option<FieldLevels>,
}

/// Where the values of one of the table's columns come from, in one file.
pub(super) enum ColumnOrigin {
    /// Every row has this value: a partition value, or the default of a column that the file lacks.
    Constant(ScalarValue),
    /// The values are computed from columns that the file stores.
    Stored {
        /// The expression that gives the values, on a batch of the stored columns.
        expr: Expr,
        /// The leaf whose statistics bound the values, if there is one, and its field in the file.
        bounded_by: Option<(usize, FieldRef)>,
    },
}

/// A plan with the two things that it depends on: a footer that has the schema, and for each column
/// whether the manifest gives its value.
type CachedPlan = (Arc<ParquetMetaData>, Vec<bool>, Arc<DecodePlan>);

/// Makes the [`FileProjection`] of one set of columns for each file of a table.
pub(super) struct FileProjector {
    files: ParquetFiles,
    set: ColumnSet,
    /// The plans that were made last, newest first.
    plans: Mutex<Vec<CachedPlan>>,
}

impl FileProjector {
    pub fn new(files: &ParquetFiles, set: ColumnSet) -> Self {
        Self {
            files: files.clone(),
            set,
            plans: Mutex::default(),
        }
    }

    /// Returns the projection for the file with this footer. `file` is the file's index in the
    /// manifest, or `None` for a file of deletes, which has no index there.
    pub fn of(
        &self,
        footer: &Arc<ParquetMetaData>,
        file: Option<usize>,
    ) -> Result<Arc<FileProjection>> {
        let mut from_manifest = Vec::new();
        for &column in &self.set.indices {
            let value = file.map(|file| self.files.manifest.constant(file, column));
            from_manifest.push(value.transpose()?.flatten().map(ColumnOrigin::Constant));
        }
        let is_from_manifest: Vec<bool> = from_manifest.iter().map(Option::is_some).collect();

        let mut plans = self.plans.lock();
        let fits = |(other, mask, _): &&CachedPlan| {
            *mask == is_from_manifest && have_one_schema(other, footer)
        };
        let plan = match plans.iter().find(fits) {
            Some((.., plan)) => plan.clone(),
            None => {
                let plan = Arc::new(self.decode_plan(footer, &is_from_manifest)?);
                plans.insert(0, (footer.clone(), is_from_manifest, plan.clone()));
                plans.truncate(MOST_DECODE_PLANS);
                plan
            }
        };
        Ok(Arc::new(FileProjection {
            plan,
            from_manifest,
        }))
    }

    /// Builds the plan for files with the schema of `footer`.
    fn decode_plan(
        &self,
        footer: &ParquetMetaData,
        is_from_manifest: &[bool],
    ) -> Result<DecodePlan> {
        let manifest = &self.files.manifest;
        // For a table with a log, the Arrow schema that is embedded in the file is ignored, since
        // it may have stale names and lack the field ids.
        let mut types = FileSchema::of(footer, &manifest.int96, manifest.identities.is_none())?;
        types.fit_intervals_to(&manifest.schema)?;
        let (file, adapter) = self.adapter(types.schema.clone())?;
        let adapt = |(expr, &is_from_manifest): (&Expr, &bool)| match is_from_manifest {
            // A literal stands in for the manifest's value, so that no leaf is read for it.
            true => Ok(Arc::new(Literal::new(ScalarValue::Null)) as Expr),
            false => Ok(without_redundant_cast(
                adapter.rewrite(expr.clone())?,
                &file,
            )),
        };
        let exprs = self.set.exprs.iter().zip(is_from_manifest).map(adapt);
        let exprs = exprs.collect::<Result<Vec<_>>>()?;

        let parquet = footer.file_metadata().schema_descr();
        let mut leaves = Vec::new();
        exprs
            .iter()
            .for_each(|e| used_leaves(e, &file, parquet, &mut leaves));
        leaves.sort_unstable();
        leaves.dedup();

        let roots = used_columns(exprs.iter());
        let skim = self.skim_plan(&exprs, (&file, &types), parquet, &leaves)?;
        let first_index = file.fields().len() - types.indexes.len();
        let indexes = roots
            .iter()
            .filter_map(|root| root.checked_sub(first_index));
        let has_statistics =
            |(leaf, _): &(usize, _)| types.has_statistics(parquet.get_column_root_idx(*leaf));
        let origin = |expr: Expr| {
            Ok(match expr.downcast_ref::<Literal>() {
                Some(literal) => ColumnOrigin::Constant(literal.value().clone()),
                None => ColumnOrigin::Stored {
                    bounded_by: bounded_by(&expr, &file, parquet).filter(has_statistics),
                    expr: rebind(expr, &roots)?,
                },
            })
        };
        Ok(DecodePlan {
            schema: self.set.schema.clone(),
            levels: types.levels(&leaves, &file)?,
            raw: types.raw_leaves(&leaves),
            has_required_fields: roots.iter().any(|&r| has_required_fields(file.field(r))),
            indexes: indexes.map(|nth| types.indexes[nth].clone()).collect(),
            origins: exprs.into_iter().map(origin).collect::<Result<_>>()?,
            leaves,
            skim,
        })
    }

    /// Decides which stored columns can be read directly, and in which [`SkimForm`].
    fn skim_plan(
        &self,
        exprs: &[Expr],
        (file, types): (&Schema, &FileSchema),
        parquet: &SchemaDescriptor,
        leaves: &[usize],
    ) -> Result<SkimPlan> {
        let mut forms = HashMap::new();
        for (expr, &form) in exprs.iter().zip(&self.set.forms) {
            // A lighter form is allowed only for a column that is passed on as it is. An
            // expression, such as a cast, needs its input in the exact type.
            let form = if expr.is::<Column>() {
                form
            } else {
                SkimForm::Exact
            };
            for root in used_columns([expr].into_iter()) {
                // Two table columns that are made from one stored column must not depend on each
                // other's form.
                forms
                    .entry(root)
                    .and_modify(|form| *form = SkimForm::Exact)
                    .or_insert(form);
            }
        }
        let root = |leaf: &usize| parquet.get_column_root_idx(*leaf);
        let (mut direct, mut other_leaves) = (Vec::new(), Vec::new());
        for leaves in leaves.chunk_by(|a, b| root(a) == root(b)) {
            let (leaf, root) = (leaves[0], root(&leaves[0]));
            let format = ColumnFormat::of(
                &parquet.column(leaf),
                file.field(root).data_type(),
                forms[&root],
            );
            other_leaves.extend(leaves.iter().filter(|_| format.is_none()));
            direct.push(format.map(|format| (leaf, format)));
        }
        let levels = || types.levels(&other_leaves, file);
        let is_mixed = !other_leaves.is_empty() && direct.iter().any(Option::is_some);
        let other_levels = is_mixed.then(levels).transpose()?;
        Ok(SkimPlan {
            direct,
            other_levels,
        })
    }

    /// Returns the Arrow schema to decode the file with, and the adapter that rewrites expressions
    /// on the table into expressions on that schema.
    fn adapter(&self, file: Schema) -> Result<(SchemaRef, Arc<dyn PhysicalExprAdapter>)> {
        let manifest = &self.files.manifest;
        if let Some(table) = &manifest.identities {
            let file = Arc::new(file);
            return Ok((
                file.clone(),
                Arc::new(IdentityAdapter::new(table.clone(), file)),
            ));
        }
        let (factory, table): (&dyn PhysicalExprAdapterFactory, _) = match &self.files.adapter {
            Some((factory, table)) => (factory.as_ref(), table),
            None => (&DurationAdapterFactory, &manifest.schema),
        };
        let file = Arc::new(apply_file_schema_type_coercions(table, &file).unwrap_or(file));
        Ok((file.clone(), factory.create(table.clone(), file)?))
    }
}

/// Removes a cast to the type that the column has already. The adapter adds one where a column
/// differs from the table's only in whether it may be NULL, which would keep it from being skimmed.
fn without_redundant_cast(expr: Expr, file: &Schema) -> Expr {
    let is_redundant = |cast: &&CastExpr| {
        let stored = cast.expr().data_type(file);
        !cast.cast_type().is_nested() && stored.is_ok_and(|stored| stored == *cast.cast_type())
    };
    let cast = expr.downcast_ref::<CastExpr>().filter(is_redundant);
    cast.map_or(&expr, CastExpr::expr).clone()
}

/// Returns the leaves of the field that the path `names` reaches from the top-level column `root`.
fn leaves_under<'a>(
    parquet: &'a SchemaDescriptor,
    root: usize,
    names: &'a [String],
) -> impl Iterator<Item = usize> + 'a {
    (0..parquet.num_columns()).filter(move |&leaf| {
        parquet.get_column_root_idx(leaf) == root
            && parquet.columns()[leaf].path().parts()[1..].starts_with(names)
    })
}

/// Appends the leaves that `expr` reads. Of a struct, these are only the fields that `expr` takes.
fn used_leaves(expr: &Expr, file: &Schema, parquet: &SchemaDescriptor, leaves: &mut Vec<usize>) {
    match FieldPath::of(expr, file) {
        Some(path) => leaves.extend(leaves_under(parquet, path.root, &path.names)),
        None => (expr.children().into_iter()).for_each(|e| used_leaves(e, file, parquet, leaves)),
    }
}

/// Returns the leaf whose statistics bound `expr`, and its field. There is one only if `expr` is a
/// column or a struct's field, either as it is or under a cast that keeps the order of values.
fn bounded_by(expr: &Expr, file: &Schema, parquet: &SchemaDescriptor) -> Option<(usize, FieldRef)> {
    let cast = expr.downcast_ref::<CastExpr>();
    let path = FieldPath::of(cast.map_or(expr, |cast| cast.expr()), file)?;
    let leaf = bounding_leaf(parquet, path.root, &path.names, &path.field)?;
    let is_sound = cast.is_none_or(|cast| keeps_order(path.field.data_type(), cast.cast_type()));
    is_sound.then_some((leaf, path.field))
}

/// Returns the leaf whose statistics bound a field of the file. A nested field has none, and
/// neither has an INT96 timestamp, for which Parquet's statistics have no reliable order.
pub(super) fn bounding_leaf(
    parquet: &SchemaDescriptor,
    root: usize,
    names: &[String],
    field: &FieldRef,
) -> Option<usize> {
    let leaf = leaves_under(parquet, root, names).next()?;
    let is_int96 = parquet.column(leaf).physical_type() == Type::INT96;
    (!field.data_type().is_nested() && !is_int96).then_some(leaf)
}
