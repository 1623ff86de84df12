//! Works out which columns a file has and of which types, where the `parquet` crate alone would
//! get that wrong.
//!
//! | The writer's | The crate | Here | In |
//! |---|---|---|---|
//! | `INTERVAL`, from DuckDB | Drops the months | An interval with months | `raw.rs` |
//! | `Int128` and `UInt128`, from Polars | Panics | `DECIMAL(39, 0)` | `embedded.rs`, `raw.rs` |
//! | Any other unreadable Arrow schema | Fails or panics | Parquet's own types | `embedded.rs` |
//! | Named `RangeIndex`, from pandas | Finds no column | A `BIGINT` column | `pandas.rs` |
//! | `timedelta64`, from fastparquet | Gives times of day | Durations | `durations.rs` |

mod durations;
mod embedded;
mod pandas;
mod raw;

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use datafusion::common::{Result, config_err};
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::parquet::arrow::{
    FieldLevels, ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema,
};
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::schema::types::SchemaDescPtr;
use serde::{Deserialize, Serialize};

pub(crate) use self::durations::DurationAdapterFactory;
pub(super) use self::pandas::RangeIndex;
pub(super) use self::raw::RawLeaves;
use self::raw::RawType;
use super::panics::contained;
use super::{deltas, statistics};
use crate::bounds::Bounds;
use crate::manifest::Int96;

/// The columns of one Parquet file.
pub struct FileSchema {
    /// The columns as queries see them: those that the file stores, and then its range indexes.
    pub(super) schema: Schema,
    /// The Parquet schema to decode the file with, in which the raw leaves are only bytes.
    parquet: SchemaDescPtr,
    /// The stored columns as the `parquet` crate decodes them.
    decoded: Fields,
    /// For each leaf, what its bytes mean if it is raw.
    raw: Vec<Option<RawType>>,
    pub(super) indexes: Vec<RangeIndex>,
    /// What a table of this file must know besides its columns.
    pub quirks: Quirks,
}

/// What sets a Parquet file apart from one that any reader reads in full.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Quirks {
    /// What DataFusion's own scan cannot be trusted with.
    pub misread: Misread,
    /// Whether the file has an Arrow schema that cannot be used, so that its columns have only
    /// Parquet's types.
    pub has_unusable_types: bool,
    /// The names of the range indexes that do not fit the file's rows, and are NULL.
    pub stale_indexes: Vec<String>,
}

/// The parts of some files on which DataFusion's own scan would fail, or give other values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Misread {
    /// Whether that scan cannot even open one of the files.
    is_whole: bool,
    columns: BTreeSet<String>,
}

impl Misread {
    /// Adds what is misread of `other` files.
    pub fn with(mut self, other: &Self) -> Self {
        self.is_whole |= other.is_whole;
        self.columns.extend(other.columns.iter().cloned());
        self
    }

    /// Returns whether a scan of the columns of `schema` would go wrong.
    pub fn affects(&self, schema: &Schema) -> bool {
        let mut fields = schema.fields().iter();
        self.is_whole || fields.any(|field| self.columns.contains(field.name()))
    }
}

impl FileSchema {
    /// Returns the columns of a file, with INT96 timestamps in the unit and zone of `int96`. If
    /// `embedded` is true, they follow what Arrow and pandas left in the footer.
    pub fn of(footer: &ParquetMetaData, int96: &Int96, embedded: bool) -> Result<Self> {
        contained("the schema", || Self::parse(footer, int96, embedded))
    }

    fn parse(footer: &ParquetMetaData, int96: &Int96, embedded: bool) -> Result<Self> {
        let mut parquet = footer.file_metadata().schema_descr_ptr();
        let hint = value_of(footer, embedded::KEY).filter(|_| embedded);
        let hinted = hint.and_then(|hint| embedded::apply(hint, &parquet).ok());
        let has_unusable_types = hint.is_some() && hinted.is_none();
        let (mut decoded, raw) = match hinted {
            Some(hinted) => hinted,
            // Only an Arrow schema can vouch that intervals have no months.
            None => {
                let raw;
                (parquet, raw) = raw::intervals_as_bytes(&parquet)?;
                (parquet_to_arrow_schema(&parquet, None)?, raw)
            }
        };
        if let Some(unit) = &int96.unit {
            let coerced = Int96Coercer::new(&parquet, &decoded, &time_unit(unit)?)
                .with_timezone(int96.zone.as_deref().map(Arc::from))
                .coerce();
            decoded = coerced.unwrap_or(decoded);
        }

        let mut indexes = if embedded {
            pandas::range_indexes(footer)
        } else {
            Vec::new()
        };
        // A frame may have its index as a column too, which is then stored.
        indexes.retain(|index| decoded.column_with_name(&index.name).is_none());
        let stale = indexes.iter().filter(|index| index.is_stale());
        let has_wide_deltas = deltas::any_may_be_wide(footer);
        let is_misread = |&leaf: &usize| {
            raw[leaf].is_some()
                || has_wide_deltas && parquet.column(leaf).physical_type() == Type::INT32
        };
        let leaves = (0..raw.len()).filter(is_misread);
        let stored = leaves.map(|leaf| parquet.get_column_root(leaf).name().to_owned());
        let labels = indexes.iter().filter(|index| !index.is_stale());
        let is_wide =
            |raw: &Option<RawType>| matches!(raw, Some(RawType::Int128 | RawType::UInt128));
        let quirks = Quirks {
            stale_indexes: stale.map(|index| index.name.clone()).collect(),
            misread: Misread {
                is_whole: has_unusable_types || raw.iter().any(is_wide),
                columns: stored
                    .chain(labels.map(|index| index.name.clone()))
                    .collect(),
            },
            has_unusable_types,
        };
        let mut fields = raw::true_fields(decoded.fields(), &raw)?.to_vec();
        let field = |index: &RangeIndex| Arc::new(Field::new(&index.name, DataType::Int64, true));
        fields.extend(indexes.iter().map(field));
        Ok(Self {
            schema: Schema::new(fields),
            decoded: decoded.fields,
            parquet,
            raw,
            indexes,
            quirks,
        })
    }

    /// Returns the columns that the file with this `footer` gives a table.
    pub fn table_schema(&self, footer: &ParquetMetaData) -> Schema {
        durations::with_durations(self.schema.clone(), footer)
    }

    /// Returns the bounds of the column `field`, whose index is `root`, in each of `files`, which
    /// must all have this schema.
    pub fn bounds(
        &self,
        files: &[&ParquetMetaData],
        root: usize,
        field: &FieldRef,
    ) -> Result<Bounds> {
        match self.has_statistics(root) {
            true => contained("a bound", || statistics::file_bounds(files, root, field)),
            false => Ok(Bounds::unknown(field.data_type(), files.len())),
        }
    }

    /// Returns whether the top-level column `root` is decoded as it is, so that the file's
    /// statistics are in its type.
    pub(super) fn has_statistics(&self, root: usize) -> bool {
        root < self.decoded.len() && !self.is_converted(root)
    }

    fn is_converted(&self, root: usize) -> bool {
        let mut leaves = self.raw.iter().enumerate();
        leaves.any(|(leaf, raw)| raw.is_some() && self.parquet.get_column_root_idx(leaf) == root)
    }

    /// Returns the description of `leaves` from which the `parquet` crate builds its Arrow reader.
    /// Columns that need no conversion are decoded in the types that they have in `wanted`.
    pub(super) fn levels(&self, leaves: &[usize], wanted: &Schema) -> Result<FieldLevels> {
        let field = |(root, decoded): (usize, &FieldRef)| match self.is_converted(root) {
            true => decoded.clone(),
            false => wanted.fields()[root].clone(),
        };
        let hint = self.decoded.iter().enumerate().map(field).collect();
        let mask = ProjectionMask::leaves(&self.parquet, leaves.iter().copied());
        Ok(parquet_to_arrow_field_levels(
            &self.parquet,
            mask,
            Some(&hint),
        )?)
    }

    /// Returns the conversion for batches of `leaves`, or `None` if they need none.
    pub(super) fn raw_leaves(&self, leaves: &[usize]) -> Option<RawLeaves> {
        let types: Vec<_> = leaves.iter().map(|&leaf| self.raw[leaf]).collect();
        types
            .iter()
            .any(Option::is_some)
            .then_some(RawLeaves(types))
    }

    /// Reads intervals without months in the columns where `table` has them so, as a table whose
    /// schema DataFusion has inferred does. An interval that has months is then an error.
    pub(super) fn fit_intervals_to(&mut self, table: &Schema) -> Result<()> {
        for (leaf, raw) in self.raw.iter_mut().enumerate() {
            if *raw == Some(RawType::Interval)
                && let Ok(field) = table.field_with_name(self.parquet.get_column_root(leaf).name())
                && raw::has_day_time(field)
            {
                *raw = Some(RawType::DayTime);
            }
        }
        let stored = raw::true_fields(&self.decoded, &self.raw)?;
        let indexes = &self.schema.fields()[stored.len()..];
        self.schema = Schema::new([&stored[..], indexes].concat());
        Ok(())
    }
}

/// Returns whether two files are sure to have the same [`FileSchema`].
pub fn have_one_schema(a: &ParquetMetaData, b: &ParquetMetaData) -> bool {
    let (ours, theirs) = (a.file_metadata(), b.file_metadata());
    ours.schema() == theirs.schema()
        && ours.key_value_metadata() == theirs.key_value_metadata()
        && deltas::any_may_be_wide(a) == deltas::any_may_be_wide(b)
        && (pandas::rows(a) == pandas::rows(b) || pandas::range_indexes(a).is_empty())
}

/// Returns the value that the writer left in the footer under `key`.
fn value_of<'a>(footer: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let pairs = footer.file_metadata().key_value_metadata()?;
    pairs.iter().rfind(|pair| pair.key == key)?.value.as_deref()
}

/// Parses the value of DataFusion's setting `coerce_int96`.
fn time_unit(name: &str) -> Result<TimeUnit> {
    match name.to_lowercase().as_str() {
        "ns" => Ok(TimeUnit::Nanosecond),
        "us" => Ok(TimeUnit::Microsecond),
        "ms" => Ok(TimeUnit::Millisecond),
        "s" => Ok(TimeUnit::Second),
        _ => config_err!("coerce_int96 must be ns, us, ms or s, not {name}"),
    }
}
