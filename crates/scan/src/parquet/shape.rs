//! How the columns of a file become the columns of the table, which may differ in order, number
//! and type. It follows the steps of DataFusion's own scan, so that both give the same values.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, ScalarValue, config_err};
use datafusion::datasource::physical_plan::parquet::{
    Int96Coercer, apply_file_schema_type_coercions,
};
use datafusion::parquet::arrow::{
    FieldLevels, ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema,
};
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};
use parking_lot::Mutex;

use super::direct::Kind;
use super::durations::Durations;
use super::mapping::ByIdentity;
use crate::bounds::keeps_order;
use crate::columns::{ColumnSet, Expr, FieldPath, Form, rebind, used_columns};
use crate::files::ParquetFiles;
use crate::manifest::Int96;

/// The files of a table have few schemas between them.
const MOST_DECODINGS: usize = 8;

/// A set of columns, as one file has them.
pub(super) struct Shape {
    pub decoding: Arc<Decoding>,
    /// For each column, its value if the manifest gives it.
    given: Vec<Option<Origin>>,
}

impl Shape {
    pub fn origin(&self, column: usize) -> &Origin {
        let given = self.given[column].as_ref();
        given.unwrap_or(&self.decoding.origins[column])
    }
}

/// What files with one schema share.
pub(super) struct Decoding {
    pub schema: SchemaRef,
    pub levels: FieldLevels,
    /// The leaf columns of the file that must be read.
    pub leaves: Vec<usize>,
    pub skimming: Skimming,
    origins: Vec<Origin>,
}

/// How to decode the same columns with the help of [`direct`](super::direct).
pub(super) struct Skimming {
    /// For each decoded column that it can read, its leaf.
    pub direct: Vec<Option<(usize, Kind)>>,
    /// For the others, if there are both kinds.
    pub rest: Option<FieldLevels>,
}

pub(super) enum Origin {
    Constant(ScalarValue),
    Stored {
        /// On the decoded columns.
        expr: Expr,
        /// The leaf whose statistics bound the values, and its type in the file.
        bounded_by: Option<(usize, FieldRef)>,
    },
}

/// A footer, which columns the manifest gives, and the decoding of the others.
type Known = (Arc<ParquetMetaData>, Vec<bool>, Arc<Decoding>);

/// Makes the shapes of one set of columns.
pub(super) struct Shapes {
    files: ParquetFiles,
    set: ColumnSet,
    known: Mutex<Vec<Known>>,
}

impl Shapes {
    pub fn new(files: &ParquetFiles, set: ColumnSet) -> Self {
        Self {
            files: files.clone(),
            set,
            known: Mutex::default(),
        }
    }

    /// `file` is its number in the manifest, if it is there.
    pub fn of(&self, footer: &Arc<ParquetMetaData>, file: Option<usize>) -> Result<Arc<Shape>> {
        let mut given = Vec::new();
        for &column in &self.set.indices {
            let value = file.map(|file| self.files.manifest.constant(file, column));
            given.push(value.transpose()?.flatten().map(Origin::Constant));
        }
        let is_given: Vec<bool> = given.iter().map(Option::is_some).collect();

        let mut known = self.known.lock();
        let fits = |(other, mask, _): &&Known| *mask == is_given && have_one_schema(other, footer);
        let decoding = match known.iter().find(fits) {
            Some((.., decoding)) => decoding.clone(),
            None => {
                let decoding = Arc::new(self.decoding(footer, &is_given)?);
                known.insert(0, (footer.clone(), is_given, decoding.clone()));
                known.truncate(MOST_DECODINGS);
                decoding
            }
        };
        Ok(Arc::new(Shape { decoding, given }))
    }

    fn decoding(&self, footer: &ParquetMetaData, is_given: &[bool]) -> Result<Decoding> {
        let (file, adapter) = self.adapter(footer)?;
        let adapt = |(expr, &is_given): (&Expr, &bool)| match is_given {
            true => Ok(Arc::new(Literal::new(ScalarValue::Null)) as Expr),
            false => Ok(without_idle_cast(adapter.rewrite(expr.clone())?, &file)),
        };
        let exprs = self.set.exprs.iter().zip(is_given).map(adapt);
        let exprs = exprs.collect::<Result<Vec<_>>>()?;

        let parquet = footer.file_metadata().schema_descr();
        let mut leaves = Vec::new();
        exprs
            .iter()
            .for_each(|e| used_leaves(e, &file, parquet, &mut leaves));
        leaves.sort_unstable();
        leaves.dedup();

        let roots = used_columns(exprs.iter());
        let skimming = self.skimming(&exprs, &file, parquet, &leaves)?;
        let origin = |expr: Expr| {
            Ok(match expr.downcast_ref::<Literal>() {
                Some(literal) => Origin::Constant(literal.value().clone()),
                None => Origin::Stored {
                    bounded_by: bounded_by(&expr, &file, parquet),
                    expr: rebind(expr, &roots)?,
                },
            })
        };
        let mask = ProjectionMask::leaves(parquet, leaves.iter().copied());
        Ok(Decoding {
            schema: self.set.schema.clone(),
            levels: parquet_to_arrow_field_levels(parquet, mask, Some(file.fields()))?,
            origins: exprs.into_iter().map(origin).collect::<Result<_>>()?,
            leaves,
            skimming,
        })
    }

    fn skimming(
        &self,
        exprs: &[Expr],
        file: &Schema,
        parquet: &SchemaDescriptor,
        leaves: &[usize],
    ) -> Result<Skimming> {
        let mut forms = HashMap::new();
        for (expr, &form) in exprs.iter().zip(&self.set.forms) {
            let form = if expr.is::<Column>() {
                form
            } else {
                Form::Exact
            };
            for root in used_columns([expr].into_iter()) {
                // Two columns that are made from one must not depend on each other's form.
                forms
                    .entry(root)
                    .and_modify(|form| *form = Form::Exact)
                    .or_insert(form);
            }
        }
        let root = |leaf: &usize| parquet.get_column_root_idx(*leaf);
        let (mut direct, mut rest) = (Vec::new(), Vec::new());
        for leaves in leaves.chunk_by(|a, b| root(a) == root(b)) {
            let (leaf, root) = (leaves[0], root(&leaves[0]));
            let kind = Kind::of(
                &parquet.column(leaf),
                file.field(root).data_type(),
                forms[&root],
            );
            rest.extend(leaves.iter().filter(|_| kind.is_none()));
            direct.push(kind.map(|kind| (leaf, kind)));
        }
        let levels = || {
            let mask = ProjectionMask::leaves(parquet, rest.iter().copied());
            parquet_to_arrow_field_levels(parquet, mask, Some(file.fields()))
        };
        let is_mixed = !rest.is_empty() && direct.iter().any(Option::is_some);
        let rest = is_mixed.then(levels).transpose()?;
        Ok(Skimming { direct, rest })
    }

    /// The schema to decode with, and what turns expressions on the table into ones on that.
    fn adapter(
        &self,
        footer: &ParquetMetaData,
    ) -> Result<(SchemaRef, Arc<dyn PhysicalExprAdapter>)> {
        let manifest = &self.files.manifest;
        // An embedded Arrow schema may have stale names, and lack the ids.
        let file = file_schema(footer, &manifest.int96, manifest.identities.is_none())?;
        if let Some(table) = &manifest.identities {
            let file = Arc::new(file);
            return Ok((file.clone(), Arc::new(ByIdentity::new(table.clone(), file))));
        }
        let (factory, table): (&dyn PhysicalExprAdapterFactory, _) = match &self.files.adapter {
            Some((factory, table)) => (factory.as_ref(), table),
            None => (&Durations, &manifest.schema),
        };
        let file = Arc::new(apply_file_schema_type_coercions(table, &file).unwrap_or(file));
        Ok((file.clone(), factory.create(table.clone(), file)?))
    }
}

pub fn have_one_schema(a: &ParquetMetaData, b: &ParquetMetaData) -> bool {
    let (a, b) = (a.file_metadata(), b.file_metadata());
    a.schema() == b.schema() && a.key_value_metadata() == b.key_value_metadata()
}

/// With `embedded`, it follows the Arrow schema that the writer left in the file.
pub fn file_schema(footer: &ParquetMetaData, int96: &Int96, embedded: bool) -> Result<Schema> {
    let parquet = footer.file_metadata().schema_descr();
    let embedded = footer
        .file_metadata()
        .key_value_metadata()
        .filter(|_| embedded);
    let schema = parquet_to_arrow_schema(parquet, embedded)?;
    let Some(unit) = &int96.unit else {
        return Ok(schema);
    };
    let coerced = Int96Coercer::new(parquet, &schema, &time_unit(unit)?)
        .with_timezone(int96.zone.as_deref().map(Arc::from))
        .coerce();
    Ok(coerced.unwrap_or(schema))
}

/// The adapter also casts a column that differs from the table's only in whether it may be NULL,
/// which would keep it from being skimmed.
fn without_idle_cast(expr: Expr, file: &Schema) -> Expr {
    let is_idle = |cast: &&CastExpr| {
        let stored = cast.expr().data_type(file);
        !cast.cast_type().is_nested() && stored.is_ok_and(|stored| stored == *cast.cast_type())
    };
    let cast = expr.downcast_ref::<CastExpr>().filter(is_idle);
    cast.map_or(&expr, CastExpr::expr).clone()
}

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

/// Of a struct, only the fields that the expression takes.
fn used_leaves(expr: &Expr, file: &Schema, parquet: &SchemaDescriptor, leaves: &mut Vec<usize>) {
    match FieldPath::of(expr, file) {
        Some(path) => leaves.extend(leaves_under(parquet, path.root, &path.names)),
        None => (expr.children().into_iter()).for_each(|e| used_leaves(e, file, parquet, leaves)),
    }
}

fn bounded_by(expr: &Expr, file: &Schema, parquet: &SchemaDescriptor) -> Option<(usize, FieldRef)> {
    let cast = expr.downcast_ref::<CastExpr>();
    let path = FieldPath::of(cast.map_or(expr, |cast| cast.expr()), file)?;
    let leaf = bounding_leaf(parquet, path.root, &path.names, &path.field)?;
    let is_sound = cast.is_none_or(|cast| keeps_order(path.field.data_type(), cast.cast_type()));
    is_sound.then_some((leaf, path.field))
}

/// The leaf whose statistics bound a field of the file.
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

fn time_unit(name: &str) -> Result<TimeUnit> {
    match name.to_lowercase().as_str() {
        "ns" => Ok(TimeUnit::Nanosecond),
        "us" => Ok(TimeUnit::Microsecond),
        "ms" => Ok(TimeUnit::Millisecond),
        "s" => Ok(TimeUnit::Second),
        _ => config_err!("coerce_int96 must be ns, us, ms or s, not {name}"),
    }
}
