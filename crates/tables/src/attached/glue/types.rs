//! Converts the columns that Glue lists, whose types are in Hive's syntax, such as
//! `array<struct<price:decimal(9,2)>>`.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, TimeUnit};
use datafusion::common::{Result, plan_err};
use serde_json::Value;

use crate::logged::map_of;
use skyline_scan::FieldIdentity;

/// The depth to which types may be nested, which bounds the recursion.
const MAX_DEPTH: usize = 32;

/// Converts a list of columns. A column of an unsupported type gets a refusal in its identity, so
/// that only the queries that use it fail.
pub(super) fn columns(listed: &Value) -> Result<Vec<Field>> {
    let mut fields: Vec<Field> = Vec::new();
    for column in listed.as_array().into_iter().flatten() {
        let name = column["Name"].as_str().unwrap_or_default().to_lowercase();
        if name.is_empty() || fields.iter().any(|field| *field.name() == name) {
            return plan_err!("Glue lists a column without a name, or the column '{name}' twice");
        }
        let written = column["Type"].as_str().unwrap_or_default();
        let parsed = data_type(&written.to_lowercase(), MAX_DEPTH);
        let identity = FieldIdentity {
            refusal: (parsed.is_none()).then(|| format!("the type '{written}' is not supported")),
            ..FieldIdentity::default()
        };
        fields.push(identity.mark(Field::new(name, parsed.unwrap_or(DataType::Binary), true)));
    }
    Ok(fields)
}

/// Splits `text` at the commas that lie outside all brackets and quoted names.
fn arguments(text: &str) -> Vec<&str> {
    let (mut depth, mut is_quoted) = (0, false);
    let is_separator = |letter| {
        match letter {
            '`' => is_quoted = !is_quoted,
            '<' | '(' if !is_quoted => depth += 1,
            '>' | ')' if !is_quoted => depth -= 1,
            _ => {}
        }
        letter == ',' && depth == 0 && !is_quoted
    };
    text.split(is_separator).map(str::trim).collect()
}

/// Parses a type in lower case, which may be nested `depth` deep. Returns `None` if it is unknown.
fn data_type(text: &str, depth: usize) -> Option<DataType> {
    let (name, inside) = match text.split_once(['<', '(']) {
        Some((name, rest)) => (name, arguments(rest.trim_end().strip_suffix(['>', ')'])?)),
        None => (text, Vec::new()),
    };
    let field = |name: &str, of: &str| {
        Some(Field::new(
            name,
            data_type(of, depth.checked_sub(1)?)?,
            true,
        ))
    };
    let decimal = |precision: &str, scale: &str| {
        let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
        let is_valid = (1..=DECIMAL128_MAX_PRECISION).contains(&precision) && scale <= precision;
        is_valid.then_some(DataType::Decimal128(precision, scale as i8))
    };
    Some(match (name.trim(), inside.as_slice()) {
        ("boolean", []) => DataType::Boolean,
        ("tinyint", []) => DataType::Int8,
        ("smallint", []) => DataType::Int16,
        ("int" | "integer", []) => DataType::Int32,
        ("bigint" | "long", []) => DataType::Int64,
        ("float" | "real", []) => DataType::Float32,
        ("double" | "double precision", []) => DataType::Float64,
        ("string", []) | ("varchar" | "char", [] | [_]) => DataType::Utf8,
        ("binary", []) => DataType::Binary,
        ("date", []) => DataType::Date32,
        ("timestamp" | "timestamp_ntz", []) => DataType::Timestamp(TimeUnit::Microsecond, None),
        ("decimal" | "numeric", []) => decimal("10", "0")?,
        ("decimal" | "numeric", [precision]) => decimal(precision, "0")?,
        ("decimal" | "numeric", [precision, scale]) => decimal(precision, scale)?,
        ("array", [item]) => DataType::List(field("element", item)?.into()),
        ("map", [key, value]) => map_of(field("key", key)?, field("value", value)?),
        ("struct", members @ [_, ..]) => {
            let member = |member: &&str| {
                let (name, of) = match member.strip_prefix('`') {
                    Some(quoted) => quoted.split_once("`:")?,
                    None => member.split_once(':')?,
                };
                field(name.trim(), of)
            };
            DataType::Struct(members.iter().map(member).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

#[test]
fn nested_types_are_parsed_and_odd_ones_refused() {
    let parsed = data_type(
        "struct<`a,b`:decimal(9, 2), c: array<varchar(3)>>",
        MAX_DEPTH,
    );
    let list = DataType::List(Field::new("element", DataType::Utf8, true).into());
    let fields = vec![
        Field::new("a,b", DataType::Decimal128(9, 2), true),
        Field::new("c", list, true),
    ];
    assert_eq!(parsed, Some(DataType::Struct(fields.into())));
    let deep = "array<".repeat(100) + "int" + &">".repeat(100);
    for odd in [
        "",
        "uniontype<int>",
        "array<int",
        "map<int>",
        "decimal(99,0)",
        "struct<>",
        &deep,
    ] {
        assert_eq!(data_type(odd, MAX_DEPTH), None, "{odd}");
    }
}
