//! Decides from Glue's definition of a table how its rows are stored.
//!
//! Glue has no field for that. Each writer leaves its own marks in the table's parameters and in
//! the names of Hive's classes, and a table of Delta, Hudi or Paimon may well name the classes for
//! Parquet. So a table is read as plain Parquet only if it has those classes and no other mark.

use datafusion::common::{Result, not_impl_err, plan_datafusion_err};
use serde_json::Value;

use super::types;
use crate::address::Address;
use crate::attached::{TableEntry, address};
use crate::folder::{DeclaredPartition, DeclaredTable};

/// The parameters that, if true, change which files or columns a table of Parquet has.
const SWITCHES: [(&str, &str); 3] = [
    ("projection.enabled", "it uses partition projection"),
    ("transactional", "it is a transactional table of Hive"),
    (
        "parquet.column.index.access",
        "it finds its columns by position",
    ),
];

fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

/// Returns a parameter of a table or of its serializer. Writers differ in the case of the names.
fn parameter<'a>(owner: &'a Value, name: &str) -> Option<&'a str> {
    let mut all = owner["Parameters"].as_object()?.iter();
    text(all.find(|(key, _)| key.eq_ignore_ascii_case(name))?.1)
}

fn location(given: Option<&str>) -> Result<Address> {
    address(given.ok_or_else(|| plan_datafusion_err!("Glue gives it no location"))?)
}

pub(super) fn is_view(table: &Value) -> bool {
    text(&table["TableType"]).is_some_and(|kind| kind.ends_with("VIEW"))
}

/// Returns what the table is. A partitioned table of Parquet comes without its partitions.
pub(super) fn entry(table: &Value) -> Result<TableEntry> {
    let unsupported = |reason: &str| Ok(TableEntry::Unsupported(reason.into()));
    if is_view(table) {
        return unsupported("it is a view");
    }
    let storage = &table["StorageDescriptor"];
    let serializer = &storage["SerdeInfo"];
    let provider = parameter(table, "spark.sql.sources.provider");
    // A crawler's classification is a guess, and says no more than the classes unless it is a table
    // format.
    let classified = parameter(table, "classification");
    let is_format = |name: &&str| ["delta", "hudi", "iceberg"].contains(&&*name.to_lowercase());
    let marks = [
        parameter(table, "table_type"),
        provider,
        classified.filter(is_format),
    ];
    let mut marks = marks.into_iter().flatten().map(str::to_lowercase);
    let format = marks.find(|mark| !["external_table", "hive", "parquet"].contains(&mark.as_str()));
    match format.as_deref() {
        Some("iceberg") => {
            let file = location(parameter(table, "metadata_location"))?;
            return Ok(TableEntry::Iceberg(file, None));
        }
        // Spark puts a placeholder in `Location`, and the true folder in `path`.
        Some("delta") if !classes(storage).0.contains("Symlink") => {
            let folder = parameter(serializer, "path").or(text(&storage["Location"]));
            return Ok(TableEntry::Delta(location(
                folder.or(parameter(table, "location")),
            )?));
        }
        Some("delta") | None => {}
        Some(other) => return unsupported(&format!("it is a table of the format {other}")),
    }

    if !storage.is_object() && table["TargetTable"].is_object() {
        return unsupported("it is a resource link");
    }
    if text(&table["TableType"]) == Some("GOVERNED") {
        return unsupported("it is a governed table of Lake Formation");
    }
    if let Some(handler) = parameter(table, "storage_handler") {
        return unsupported(&format!("it is stored by {handler}"));
    }
    if let Some(format) = other_format(storage) {
        return unsupported(&format!("it is stored as {format}"));
    }
    for (name, reason) in SWITCHES {
        let mut values = [table, serializer]
            .into_iter()
            .filter_map(|owner| parameter(owner, name));
        if values.any(|value| value.eq_ignore_ascii_case("true")) {
            return unsupported(reason);
        }
    }

    let partition_columns = types::columns(&table["PartitionKeys"])?;
    let is_managed = parameter(table, "spark.sql.partitionProvider") == Some("catalog");
    let is_of_spark = provider.is_some_and(|name| name.eq_ignore_ascii_case("parquet"));
    if is_of_spark && !is_managed && !partition_columns.is_empty() {
        return unsupported("Spark does not list its partitions in Glue");
    }
    let mut columns = types::columns(&storage["Columns"])?;
    // A crawler lists a partition column twice if the files have it too.
    columns.retain(|column| {
        partition_columns
            .iter()
            .all(|key| key.name() != column.name())
    });
    if columns.is_empty() {
        return unsupported("Glue lists none of its columns");
    }
    let (folder, mut partitions) = (location(text(&storage["Location"]))?, Vec::new());
    if partition_columns.is_empty() {
        partitions.push(DeclaredPartition {
            folder: folder.clone(),
            values: Vec::new(),
        });
    }
    Ok(TableEntry::Parquet(DeclaredTable {
        folder,
        columns,
        partition_columns,
        partitions,
    }))
}

/// Converts one partition of a table of Parquet. Fails if the partition has another format.
pub(super) fn partition(partition: &Value) -> Result<DeclaredPartition> {
    let values = partition["Values"].as_array().into_iter().flatten();
    let values: Vec<_> = values
        .map(|value| value.as_str().map(String::from))
        .collect();
    let storage = &partition["StorageDescriptor"];
    let name = &partition["Values"];
    // A partition that names no classes has those of its table.
    if let Some(format) = other_format(storage).filter(|_| classes(storage) != ("", "")) {
        return not_impl_err!("its partition {name} is stored as {format}, which is not supported");
    }
    let folder = location(text(&storage["Location"]));
    Ok(DeclaredPartition {
        folder: folder.map_err(|error| error.context(format!("In the partition {name}")))?,
        values,
    })
}

/// Returns the names of the input format and of the serializer, without their Java packages.
fn classes(storage: &Value) -> (&str, &str) {
    let [input, serializer] = [
        &storage["InputFormat"],
        &storage["SerdeInfo"]["SerializationLibrary"],
    ]
    .map(|name| {
        text(name)
            .and_then(|name| name.rsplit('.').next())
            .unwrap_or_default()
    });
    (input, serializer)
}

/// Returns the format that a storage descriptor has, in words, unless that is plain Parquet.
fn other_format(storage: &Value) -> Option<String> {
    const FORMATS: [(&str, &str); 8] = [
        ("hoodie", "Hudi"),
        ("symlink", "a list of symbolic links"),
        ("orc", "ORC"),
        ("avro", "Avro"),
        ("json", "JSON"),
        ("csv", "CSV"),
        ("textinput", "text or CSV"),
        ("sequencefile", "sequence files"),
    ];
    let (input, serializer) = classes(storage);
    if (input, serializer) == ("", "") {
        return Some("a format that Glue does not name".into());
    }
    let inputs = [
        "",
        "MapredParquetInputFormat",
        "DeprecatedParquetInputFormat",
    ];
    if inputs.contains(&input) && ["", "ParquetHiveSerDe"].contains(&serializer) {
        return None;
    }
    let both = format!("{input} {serializer}");
    let known = FORMATS
        .iter()
        .find(|format| both.to_lowercase().contains(format.0));
    Some(match known {
        Some((_, name)) => format!("{name} ({})", both.trim()),
        None => both.trim().into(),
    })
}
