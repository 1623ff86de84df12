//! Reads the manifest list of an Iceberg snapshot, which has a row for each manifest file.
//!
//! A row has a *summary* for each partition field: the least and the greatest partition value of the
//! files in that manifest file. Those give bounds of the column that the field is made from:
//!
//! ```text
//! partition field   lower   upper   bounds of the column
//! day (identity)    3       5       3 ..= 5
//! month(sold)       648     649     2024-01-01 ..= 2024-02-29
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_err};

use super::avro::{self, at};
use super::metadata::{Metadata, PartitionField, encrypted};
use super::transforms;
use super::values::decode;
use crate::logged::child;
use skyline_scan::{Bounds, FieldIdentity};

/// What the manifest list says about one manifest file.
#[derive(Clone)]
pub(super) struct ManifestListEntry {
    pub path: String,
    /// The number of added and existing files, which serves to notice a truncated manifest file.
    pub live_files: i64,
    /// Whether the manifest file lists files of deletes, if the list says.
    pub has_deletes: Option<bool>,
    /// The id of the partition spec of the files.
    pub spec: Option<i64>,
    /// The sequence number of the commit that added the manifest file.
    pub sequence: i64,
    /// The summary of each field of the partition spec, if the list has them.
    summaries: Option<ArrayRef>,
}

impl ManifestListEntry {
    /// Makes the entry for a manifest file of which only the path is known, because a snapshot of
    /// format version 1 names it without a manifest list.
    pub fn bare(path: String) -> Self {
        Self {
            path,
            live_files: 0,
            has_deletes: None,
            spec: None,
            sequence: 0,
            summaries: None,
        }
    }

    /// Decodes all entries of a manifest list.
    pub fn all_in(list: &[u8]) -> Result<Vec<Self>> {
        let (list, _) = avro::read(list, "")?;
        if list.has_encryption_key() {
            return encrypted();
        }
        let (paths, contents) = (list.texts("manifest_path")?, list.numbers("content")?);
        // Writers have two spellings for each of the two counts.
        let counts = [
            "added_files_count",
            "added_data_files_count",
            "existing_files_count",
            "existing_data_files_count",
        ];
        let counts = counts
            .into_iter()
            .map(|name| list.numbers(name))
            .collect::<Result<Vec<_>>>()?;
        let (specs, sequences) = (
            list.numbers("partition_spec_id")?,
            list.numbers("sequence_number")?,
        );
        // Format version 2 brought both. Without sequence numbers, deletes would miss their rows.
        if list.column("content").is_some() && list.column("sequence_number").is_none() {
            return exec_err!("it lacks sequence_number");
        }
        let summaries = list.column("partitions");
        let summaries = summaries.as_ref().and_then(|all| all.as_list_opt::<i32>());
        let listed = |row| Self {
            path: at(&paths, row).unwrap_or_default().into(),
            live_files: counts
                .iter()
                .filter_map(|counts| at(counts, row))
                .fold(0, i64::saturating_add),
            has_deletes: at(&contents, row).map(|content| content != 0),
            spec: at(&specs, row),
            sequence: at(&sequences, row).unwrap_or(0),
            summaries: summaries.and_then(|all| at(all, row)),
        };
        Ok((0..list.len()).map(listed).collect())
    }

    /// Returns bounds of a column that hold for all files of the manifest file, as a single piece.
    /// Returns `None` if the column has no partition field with a usable summary.
    pub fn bounds(&self, field: &Field, metadata: &Metadata) -> Option<Bounds> {
        let (identity, data_type) = (FieldIdentity::of(field), field.data_type());
        // Writers disagree on how NaN and the two zeros enter a summary. And without its count of
        // files, a manifest file that is not read could not be held against the snapshot's total.
        if data_type.is_floating() || identity.refusal.is_some() || self.live_files == 0 {
            return None;
        }
        let (id, spec) = (identity.id?, metadata.spec(self.spec? as i32).ok()?);
        let summaries = self.summaries.as_ref()?.as_struct_opt()?;
        let of_partition = |(nth, partition): (usize, &PartitionField)| {
            let summary = summaries.slice(nth, 1);
            let bound = |name, data_type: &DataType| {
                let bytes = child(&summary, &[name])?;
                decode(bytes.as_binary_opt()?, data_type).ok()
            };
            let mut bounds = Bounds::unknown(data_type, 1);
            let range = if partition.transform == "identity" {
                let has_nulls = child(&summary, &["contains_null"])?;
                if at(has_nulls.as_boolean_opt()?, 0) == Some(false) {
                    bounds.nulls = Arc::new(UInt64Array::from(vec![0]));
                }
                bound("lower_bound", data_type).zip(bound("upper_bound", data_type))?
            } else {
                let stored = if data_type.is_string() {
                    data_type
                } else {
                    &DataType::Int64
                };
                let range = |name| {
                    transforms::range(&partition.transform, &bound(name, stored)?, data_type)
                };
                // A last partition without a maximum may hold the least values, wrapped around.
                let max = Some(range("upper_bound")?.1).filter(|max| max.is_valid(0))?;
                (range("lower_bound")?.0, max)
            };
            let nulls = bounds.nulls.as_primitive().clone();
            Bounds::stored(range, nulls, data_type, |_| true).ok()
        };
        let partitions = spec
            .iter()
            .enumerate()
            .filter(|_| summaries.len() == spec.len());
        partitions
            .filter(|(_, partition)| partition.source_id == Some(id))
            .find_map(of_partition)
    }
}
