//! The *survey* of a folder: the schema, row count and bounds that each file's footer gives.
//!
//! A survey keeps each file's columns as the file itself has them, and groups the files by schema.
//! The table's schema is merged only later, in `assemble`, so adding or removing a file never
//! changes what the survey says of another.
//!
//! ```text
//! survey                              new listing         outcome
//! (price INT)     a.parquet  etag 1   a.parquet  etag 1   kept
//!                 b.parquet  etag 2   b.parquet  etag 9   dropped, and its footer is read again
//! (price DOUBLE)  c.parquet  etag 3                       dropped, with its group
//!                                     d.parquet  etag 4   its footer is read
//! ```
//!
//! The invariant is that a file's row in the survey is used only while the listing shows the same
//! path, size, time, tag and version for that file.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use object_store::ObjectMeta;

use skyline_scan::{Bounds, DataFile, Quirks};

/// The files of a survey that have one schema and the same quirks. Files that turned out not to be
/// Parquet form a group whose schema has no columns.
#[derive(Clone)]
pub(super) struct SchemaGroup {
    pub schema: SchemaRef,
    pub quirks: Quirks,
    /// The files of the group, of which there is at least one.
    pub files: Vec<Arc<DataFile>>,
    /// The bounds of each column of `schema`, with a row for each file. They are `None` for a
    /// column whose bounds are not kept.
    pub bounds: Vec<Option<Bounds>>,
}

impl SchemaGroup {
    /// Returns the group of just the files at these indices, in this order.
    pub fn take(&self, files: UInt32Array) -> Result<Self> {
        let column = |bounds: &Option<Bounds>| bounds.as_ref().map(|b| b.take(&files)).transpose();
        Ok(Self {
            schema: self.schema.clone(),
            quirks: self.quirks.clone(),
            files: files
                .values()
                .iter()
                .map(|&f| self.files[f as usize].clone())
                .collect(),
            bounds: self.bounds.iter().map(column).collect::<Result<_>>()?,
        })
    }

    /// Concatenates `parts`, which must have one schema, and sorts the files by path.
    fn join(parts: &[Self]) -> Result<Self> {
        let schema = parts[0].schema.clone();
        let column = |column: usize| {
            let parts: Option<Vec<_>> = parts.iter().map(|p| p.bounds[column].clone()).collect();
            parts
                .map(|parts| Bounds::concat(&parts, schema.field(column).data_type()))
                .transpose()
        };
        let joined = Self {
            files: parts.iter().flat_map(|part| part.files.clone()).collect(),
            bounds: (0..schema.fields().len())
                .map(column)
                .collect::<Result<_>>()?,
            quirks: parts[0].quirks.clone(),
            schema,
        };
        let mut order: Vec<u32> = (0..joined.files.len() as u32).collect();
        order.sort_by_key(|&file| &joined.files[file as usize].location.meta.location);
        if order.is_sorted() {
            Ok(joined)
        } else {
            joined.take(order.into())
        }
    }
}

/// What the footers of a folder's files say, and where to cut the folder's next listing.
#[derive(Clone, Default)]
pub(super) struct Survey {
    /// The groups of files with one schema. [`Self::merge`] sorts them by their first paths.
    pub groups: Vec<SchemaGroup>,
    /// The keys at which the next listing is cut into ranges.
    pub cuts: Vec<String>,
}

impl Survey {
    /// Compares the survey with `files`, the table's files as they are listed now.
    ///
    /// Returns the survey without the files that have changed or gone, or `None` if there are no
    /// such files. Also returns the new and changed files, whose footers must be read.
    pub fn compare_with_listing(
        &self,
        files: Vec<ObjectMeta>,
    ) -> Result<(Option<Self>, Vec<ObjectMeta>)> {
        let places: HashMap<_, _> = files
            .iter()
            .enumerate()
            .map(|(n, f)| (&f.location, n))
            .collect();
        let (mut is_known, mut is_whole) = (vec![false; files.len()], true);
        let mut groups = Vec::new();
        for group in &self.groups {
            let mut kept = Vec::new();
            for (nth, data_file) in group.files.iter().enumerate() {
                let meta = &data_file.location.meta;
                if let Some(&place) = places.get(&meta.location).filter(|&&p| files[p] == *meta) {
                    is_known[place] = true;
                    kept.push(nth as u32);
                }
            }
            is_whole &= kept.len() == group.files.len();
            if kept.len() == group.files.len() {
                groups.push(group.clone());
            } else if !kept.is_empty() {
                groups.push(group.take(kept.into())?);
            }
        }
        let cuts = self.cuts.clone();
        let unknown = files.into_iter().zip(is_known).filter(|file| !file.1);
        let survey = (!is_whole).then_some(Self { groups, cuts });
        Ok((survey, unknown.map(|file| file.0).collect()))
    }

    /// Adds the groups in `more`, and joins all groups that have the same schema. The result is
    /// sorted, so it does not depend on the order in which footers were read.
    pub fn merge(self, more: Vec<SchemaGroup>) -> Result<Self> {
        let mut by_schema = HashMap::<_, Vec<_>>::new();
        for group in self.groups.into_iter().chain(more) {
            by_schema
                .entry((group.schema.clone(), group.quirks.clone()))
                .or_default()
                .push(group);
        }
        let groups = by_schema.values().map(|parts| SchemaGroup::join(parts));
        let mut groups = groups.collect::<Result<Vec<_>>>()?;
        groups.sort_by_cached_key(|group| group.files[0].location.meta.location.clone());
        Ok(Self { groups, ..self })
    }
}

impl fmt::Debug for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Survey of {} schemas", self.groups.len())
    }
}
