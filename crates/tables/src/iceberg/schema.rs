//! Converts an Iceberg schema to Arrow. Each field carries its [`FieldIdentity`], by which data
//! files know the field whatever it is called now.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Schema, TimeUnit};
use datafusion::common::{Result, exec_datafusion_err};
use serde::Deserialize;
use serde_json::Value;

use super::metadata::{Member, Metadata, Struct, Type};
use crate::logged::map_of;
use skyline_scan::FieldIdentity;

/// The greatest length of a `fixed` type that can be read. Each NULL takes that many bytes too.
pub(super) const MOST_FIXED_BYTES: u16 = u16::MAX;

/// Returns the table's current schema.
pub(super) fn current(metadata: &Metadata) -> Result<Schema> {
    let names = NameMapping::of(metadata)?;
    Ok(Schema::new(
        metadata
            .schema()?
            .fields
            .iter()
            .map(|f| names.field(f))
            .collect::<Vec<_>>(),
    ))
}

/// Returns the column that equality deletes compare by the field `id`. Older schemas are searched
/// too, since the field may have been dropped. A nested field comes wrapped in its structs, without
/// their other fields.
pub(super) fn key(metadata: &Metadata, id: i32) -> Result<Field> {
    let names = NameMapping::of(metadata)?;
    let mut schemas = [metadata.schema()?]
        .into_iter()
        .chain(metadata.schemas.iter().rev());
    let found = schemas.find_map(|schema| names.only(schema, id));
    found.ok_or_else(|| {
        exec_datafusion_err!("an equality delete compares field {id}, which no schema has")
    })
}

/// The table's name mapping, if it has one: for each field id, the names that the field has in data
/// files without ids.
struct NameMapping(Option<HashMap<i32, Vec<String>>>);

/// One field of the name mapping, as the JSON in the table's properties has it.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Mapped {
    field_id: Option<i32>,
    #[serde(default)]
    names: Vec<String>,
    fields: Option<Vec<Mapped>>,
}

impl NameMapping {
    fn of(metadata: &Metadata) -> Result<Self> {
        const KEY: &str = "schema.name-mapping.default";
        let Some(json) = metadata.property(KEY) else {
            return Ok(Self(None));
        };
        let mut waiting: Vec<Mapped> = serde_json::from_str(json)
            .map_err(|error| exec_datafusion_err!("its {KEY} is invalid: {error}"))?;
        let mut names = HashMap::new();
        while let Some(mapped) = waiting.pop() {
            names.extend(mapped.field_id.map(|id| (id, mapped.names)));
            waiting.extend(mapped.fields.into_iter().flatten());
        }
        Ok(Self(Some(names)))
    }

    /// Converts one field. A field that cannot be read gets a refusal in its identity, so that only
    /// the queries that use it fail.
    fn field(&self, member: &Member) -> Field {
        let converted = self.data_type(&member.kind);
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        // Defaults of nested and binary types are refused, since they do not cast from their text:
        // a struct's default is that of its fields, and bytes are written in hexadecimal.
        let is_odd = |kind: &DataType| kind.is_nested() || kind.is_binary();
        let odd_default = member.initial_default.is_some() && converted.as_ref().is_ok_and(is_odd);
        let odd_default =
            odd_default.then(|| "an initial-default of its type is not supported".into());
        let identity = FieldIdentity {
            id: Some(member.id),
            names: self
                .0
                .as_ref()
                .map(|all| all.get(&member.id).cloned().unwrap_or_default()),
            default: member.initial_default.as_ref().map(text),
            refusal: converted.as_ref().err().cloned().or(odd_default),
        };
        identity.mark(Field::new(
            &member.name,
            converted.unwrap_or(DataType::Binary),
            true,
        ))
    }

    /// Returns the field of `within` that is or contains the primitive field `id`, with all other
    /// nested fields left out.
    fn only(&self, within: &Struct, id: i32) -> Option<Field> {
        within.fields.iter().find_map(|member| match &member.kind {
            Type::Primitive(_) if member.id == id => Some(self.field(member)),
            Type::Struct(inner) => {
                let child = vec![self.only(inner, id)?];
                Some(
                    self.field(member)
                        .with_data_type(DataType::Struct(child.into())),
                )
            }
            _ => None,
        })
    }

    /// Converts a type, or returns the reason why values of that type cannot be read.
    fn data_type(&self, of: &Type) -> Result<DataType, String> {
        let inner = |name, of| {
            self.data_type(of)
                .map(|inner| Field::new(name, inner, true))
        };
        match of {
            Type::Primitive(name) => {
                primitive(name).ok_or_else(|| format!("the type {name} is not supported"))
            }
            Type::Struct(inner) => Ok(DataType::Struct(
                inner.fields.iter().map(|f| self.field(f)).collect(),
            )),
            Type::List { element } => Ok(DataType::List(inner("element", element)?.into())),
            Type::Map { key, value } => Ok(map_of(inner("key", key)?, inner("value", value)?)),
            Type::Other(_) => Err("its type is not known".into()),
        }
    }
}

/// Returns the Arrow type of the Iceberg primitive type `name`, or `None` if it is not supported.
fn primitive(name: &str) -> Option<DataType> {
    use TimeUnit::{Microsecond, Nanosecond};
    let utc = || Some("UTC".into());
    if let Some(sizes) = name.strip_prefix("decimal(") {
        let (precision, scale) = sizes.strip_suffix(')')?.split_once(',')?;
        let (precision, scale): (u8, u8) =
            (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
        let is_valid = (1..=DECIMAL128_MAX_PRECISION).contains(&precision) && scale <= precision;
        return is_valid.then_some(DataType::Decimal128(precision, scale as i8));
    }
    if let Some(len) = name.strip_prefix("fixed[") {
        let len: i32 = len.strip_suffix(']')?.trim().parse().ok()?;
        let is_valid = (1..=MOST_FIXED_BYTES.into()).contains(&len);
        return is_valid.then_some(DataType::FixedSizeBinary(len));
    }
    Some(match name {
        "boolean" => DataType::Boolean,
        "int" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "time" => DataType::Time64(Microsecond),
        "timestamp" => DataType::Timestamp(Microsecond, None),
        "timestamptz" => DataType::Timestamp(Microsecond, utc()),
        "timestamp_ns" => DataType::Timestamp(Nanosecond, None),
        "timestamptz_ns" => DataType::Timestamp(Nanosecond, utc()),
        "string" => DataType::Utf8,
        "uuid" => DataType::FixedSizeBinary(16),
        "binary" => DataType::Binary,
        "unknown" => DataType::Null,
        _ => return None,
    })
}
