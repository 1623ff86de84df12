//! Finds the fields of a Delta or Iceberg table in a file by their [`FieldIdentity`], at any depth.
//!
//! Such a table can rename, reorder, add and widen fields without rewriting its files, so a field's
//! present name says little about an old file:
//!
//! ```text
//! table                      file                    the column becomes
//! cost   Int64  (id 1)       price Int32 (id 1)      CAST(price AS Int64)
//! price  Int64  (id 7)       no field with id 7      the field's default, or NULL
//! ```
//!
//! `projection.rs` uses [`IdentityAdapter`] in place of DataFusion's adapter, which goes by name.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, RecordBatch, StructArray,
};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::{Result, ScalarValue, exec_err, internal_err, not_impl_err};
use datafusion::functions::core::get_field;
use datafusion::logical_expr::ColumnarValue;
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use datafusion::physical_expr::expressions::{CastExpr, Column, lit};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_expr_adapter::PhysicalExprAdapter;

use crate::columns::{Expr, FieldPath};
use crate::manifest::FieldIdentity;

/// Rewrites a table's columns as expressions on one file's schema, by their identities.
#[derive(Debug)]
pub(super) struct IdentityAdapter {
    /// The table's schema, with an identity in the metadata of each field.
    table: SchemaRef,
    file: SchemaRef,
}

impl IdentityAdapter {
    pub fn new(table: SchemaRef, file: SchemaRef) -> Self {
        Self { table, file }
    }
}

impl PhysicalExprAdapter for IdentityAdapter {
    /// Rewrites `expr`, which must be a column or a field that is reached through structs.
    fn rewrite(&self, expr: Expr) -> Result<Expr> {
        let Some(path) = FieldPath::of(&expr, &self.table) else {
            return internal_err!("{expr} is not a column");
        };
        let absent = || {
            Ok(lit(ScalarValue::try_new_null(&FieldIdentity::strip(
                path.field.data_type(),
            ))?))
        };
        // `wanted` walks down the table's schema, and `found` follows it in the file's schema.
        let mut wanted = &self.table.fields()[path.root];
        let Some(root) = find(wanted, self.file.fields())? else {
            return if path.names.is_empty() {
                default(wanted).map(lit)
            } else {
                absent()
            };
        };
        let mut found = &self.file.fields()[root];
        let mut expr: Expr = Arc::new(Column::new(found.name(), root));

        let mut names = Vec::new();
        for name in &path.names {
            let (DataType::Struct(ours), DataType::Struct(theirs)) =
                (wanted.data_type(), found.data_type())
            else {
                return mismatch(wanted, found);
            };
            let Some((_, next)) = ours.find(name) else {
                return absent();
            };
            let Some(index) = find(next, theirs)? else {
                // The file lacks this field. Its default holds only where the struct is not NULL,
                // so a field with a default is taken from the whole converted column.
                let whole = self.rewrite(Arc::new(Column::new("", path.root)))?;
                return if FieldIdentity::of(next).default.is_none() {
                    absent()
                } else {
                    self.field_of(whole, &path.names)
                };
            };
            (wanted, found) = (next, &theirs[index]);
            names.push(found.name().clone());
        }
        if !names.is_empty() {
            expr = self.field_of(expr, &names)?;
        }
        let data_type = FieldIdentity::strip(wanted.data_type());
        Ok(match Conversion::new(wanted, found)? {
            Conversion::Cast(to) if to == *found.data_type() => expr,
            Conversion::Cast(to) => Arc::new(CastExpr::new(expr, to, None)),
            conversion => Arc::new(ConversionExpr {
                expr,
                conversion: Arc::new(conversion),
                data_type,
            }),
        })
    }
}

impl IdentityAdapter {
    /// Returns the expression that takes the nested field at the path `names` from `root`.
    fn field_of(&self, root: Expr, names: &[String]) -> Result<Expr> {
        let args = [root]
            .into_iter()
            .chain(names.iter().map(|name| lit(name.as_str())));
        let call =
            ScalarFunctionExpr::try_new(get_field(), args.collect(), &self.file, Arc::default());
        Ok(Arc::new(call?))
    }
}

/// Returns the index of the table's field `wanted` among a file's `fields`, if it is there.
///
/// Field ids decide if both sides have them, and otherwise the names of the identity do. Only a
/// field without an id, as in a Delta table, may match in another letter case. For a field with an
/// id, `cost` in an old file may be a column that was dropped before `Cost` was added.
fn find(wanted: &Field, fields: &Fields) -> Result<Option<usize>> {
    let identity = FieldIdentity::of(wanted);
    if let Some(reason) = identity.refusal {
        return not_impl_err!("column {} cannot be read: {reason}", wanted.name());
    }
    let id = |field: &FieldRef| {
        field
            .metadata()
            .get(PARQUET_FIELD_ID_META_KEY)?
            .parse()
            .ok()
    };
    if identity.id.is_some() && fields.iter().any(|field| id(field).is_some()) {
        return Ok(fields.iter().position(|field| id(field) == identity.id));
    }
    let Some(names) = identity.names else {
        return exec_err!("it has no field ids, and the table has no schema.name-mapping.default");
    };
    let exact = fields.iter().position(|field| names.contains(field.name()));
    let is_like = |field: &FieldRef| names.iter().any(|n| n.eq_ignore_ascii_case(field.name()));
    let alike = || {
        fields
            .iter()
            .position(is_like)
            .filter(|_| identity.id.is_none())
    };
    Ok(exact.or_else(alike))
}

/// Returns the value of `field` in a file that does not have it: its default, or else NULL.
fn default(field: &Field) -> Result<ScalarValue> {
    let data_type = FieldIdentity::strip(field.data_type());
    match FieldIdentity::of(field).default {
        Some(text) => ScalarValue::try_from_string(text, &data_type),
        None => ScalarValue::try_new_null(&data_type),
    }
}

/// Returns the error for a field whose type in the file cannot become its type in the table.
fn mismatch<T>(wanted: &Field, found: &Field) -> Result<T> {
    let (ours, theirs) = (FieldIdentity::strip(wanted.data_type()), found.data_type());
    exec_err!(
        "{} is {ours} in the table, but {theirs} in the file",
        wanted.name()
    )
}

/// How to convert a file's values to the table's type. Arrow's cast cannot do this for nested
/// types, since it knows nothing of identities.
#[derive(Debug, PartialEq, Eq, Hash)]
enum Conversion {
    /// Casts a value that is not nested.
    Cast(DataType),
    /// Builds a struct with these fields. Each is `Ok` with the index of the file's child and its
    /// conversion, or `Err` with the constant for a field that the file lacks.
    Struct(Fields, Vec<Result<(usize, Conversion), ScalarValue>>),
    /// Converts the items of a list.
    List(FieldRef, Box<Conversion>),
    /// Converts the entries of a map, which are structs of a key and a value.
    Map(FieldRef, Box<Conversion>),
}

impl Conversion {
    /// Plans the conversion from the file's field `found` to the table's field `wanted`.
    fn new(wanted: &Field, found: &Field) -> Result<Self> {
        use DataType::{List, Map, Struct};
        let child = |ours: &Field, theirs: &Fields, index: Option<usize>| {
            Ok(match index {
                Some(index) => Ok((index, Self::new(ours, &theirs[index])?)),
                None => Err(default(ours)?),
            })
        };
        let plain = FieldIdentity::strip(wanted.data_type());
        Ok(match (wanted.data_type(), found.data_type(), plain) {
            (Struct(ours), Struct(theirs), Struct(fields)) => {
                let children = ours
                    .iter()
                    .map(|ours| child(ours, theirs, find(ours, theirs)?));
                Self::Struct(fields, children.collect::<Result<_>>()?)
            }
            (List(ours), List(theirs), List(item)) => {
                Self::List(item, Self::new(ours, theirs)?.into())
            }
            (Map(ours, _), Map(theirs, _), Map(entries, _)) => {
                let (Struct(ours), Struct(theirs), Struct(fields)) =
                    (ours.data_type(), theirs.data_type(), entries.data_type())
                else {
                    return mismatch(wanted, found);
                };
                // A map's key and value are matched by their places, not by their identities.
                let place = |nth| (nth < theirs.len()).then_some(nth);
                let children = (ours.iter().enumerate()).map(|(n, f)| child(f, theirs, place(n)));
                let pair = Self::Struct(fields.clone(), children.collect::<Result<_>>()?);
                Self::Map(entries, pair.into())
            }
            (ours, theirs, _) if ours.is_nested() || theirs.is_nested() => {
                return mismatch(wanted, found);
            }
            (.., plain) => Self::Cast(plain),
        })
    }

    fn apply(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let nulls = array.nulls().cloned();
        Ok(match self {
            Self::Cast(to) => {
                datafusion::arrow::compute::cast_with_options(array, to, &DEFAULT_CAST_OPTIONS)?
            }
            Self::Struct(fields, children) => {
                let children = children.iter().map(|child| match child {
                    Ok((index, conversion)) => conversion.apply(array.as_struct().column(*index)),
                    // A default does not hold where the struct is NULL.
                    Err(value) => Ok(nullif(
                        &value.to_array_of_size(array.len())?,
                        &is_null(array)?,
                    )?),
                });
                let (fields, children) = (fields.clone(), children.collect::<Result<_>>()?);
                Arc::new(StructArray::try_new_with_length(
                    fields,
                    children,
                    nulls,
                    array.len(),
                )?)
            }
            Self::List(item, conversion) => {
                let list = array.as_list();
                let (offsets, values) = (list.offsets().clone(), conversion.apply(list.values())?);
                Arc::new(ListArray::try_new(item.clone(), offsets, values, nulls)?)
            }
            Self::Map(field, conversion) => {
                let (map, field) = (array.as_map(), field.clone());
                let entries = conversion.apply(&(Arc::new(map.entries().clone()) as _))?;
                let (offsets, entries) = (map.offsets().clone(), entries.as_struct().clone());
                Arc::new(MapArray::try_new(field, offsets, entries, nulls, false)?)
            }
        })
    }
}

/// The expression that applies a [`Conversion`] to a nested column of a file.
#[derive(Debug, Eq)]
struct ConversionExpr {
    expr: Expr,
    conversion: Arc<Conversion>,
    data_type: DataType,
}

impl PartialEq for ConversionExpr {
    fn eq(&self, other: &Self) -> bool {
        self.expr.eq(&other.expr) && self.conversion == other.conversion
    }
}

impl std::hash::Hash for ConversionExpr {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (&self.expr, &self.conversion).hash(state);
    }
}

impl fmt::Display for ConversionExpr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expr.fmt(f)
    }
}

impl PhysicalExpr for ConversionExpr {
    fn return_field(&self, _: &Schema) -> Result<FieldRef> {
        Ok(Field::new(self.to_string(), self.data_type.clone(), true).into())
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let array = self.expr.evaluate(batch)?.into_array(batch.num_rows())?;
        self.conversion.apply(&array).map(ColumnarValue::Array)
    }

    fn children(&self) -> Vec<&Expr> {
        vec![&self.expr]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Expr>) -> Result<Expr> {
        Ok(Arc::new(Self {
            expr: children.swap_remove(0),
            conversion: self.conversion.clone(),
            data_type: self.data_type.clone(),
        }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expr.fmt_sql(f)
    }
}
