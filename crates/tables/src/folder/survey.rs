//! What the footers of a folder's files say, with each file's columns as the file itself has them.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use object_store::ObjectMeta;

use skyline_scan::{Bounds, DataFile};

/// Files with one schema. Those that turned out not to be Parquet have one without columns.
#[derive(Clone)]
pub(super) struct Family {
    pub schema: SchemaRef,
    /// Never empty.
    pub files: Vec<Arc<DataFile>>,
    /// For each column, where they are kept.
    pub bounds: Vec<Option<Bounds>>,
}

impl Family {
    fn take(&self, files: UInt32Array) -> Result<Self> {
        let column = |bounds: &Option<Bounds>| bounds.as_ref().map(|b| b.take(&files)).transpose();
        Ok(Self {
            schema: self.schema.clone(),
            files: files
                .values()
                .iter()
                .map(|&f| self.files[f as usize].clone())
                .collect(),
            bounds: self.bounds.iter().map(column).collect::<Result<_>>()?,
        })
    }

    /// Of parts with one schema, in the order of the files' paths.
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

#[derive(Clone, Default)]
pub(super) struct Survey {
    /// In the order of their first files.
    pub families: Vec<Family>,
    /// Where to cut the next listing.
    pub cuts: Vec<String>,
}

impl Survey {
    /// The part of this that holds for the files as they are now, unless that is all of it, and the
    /// files that it does not know.
    pub fn still_true_of(&self, files: Vec<ObjectMeta>) -> Result<(Option<Self>, Vec<ObjectMeta>)> {
        let places: HashMap<_, _> = files
            .iter()
            .enumerate()
            .map(|(n, f)| (&f.location, n))
            .collect();
        let (mut is_known, mut is_whole) = (vec![false; files.len()], true);
        let mut families = Vec::new();
        for family in &self.families {
            let mut kept = Vec::new();
            for (nth, entry) in family.files.iter().enumerate() {
                let meta = &entry.location.meta;
                if let Some(&place) = places.get(&meta.location).filter(|&&p| files[p] == *meta) {
                    is_known[place] = true;
                    kept.push(nth as u32);
                }
            }
            is_whole &= kept.len() == family.files.len();
            if kept.len() == family.files.len() {
                families.push(family.clone());
            } else if !kept.is_empty() {
                families.push(family.take(kept.into())?);
            }
        }
        let cuts = self.cuts.clone();
        let unknown = files.into_iter().zip(is_known).filter(|file| !file.1);
        let survey = (!is_whole).then_some(Self { families, cuts });
        Ok((survey, unknown.map(|file| file.0).collect()))
    }

    /// The result does not depend on the order in which footers were read.
    pub fn with(self, more: Vec<Family>) -> Result<Self> {
        let mut by_schema = HashMap::<_, Vec<_>>::new();
        for family in self.families.into_iter().chain(more) {
            by_schema
                .entry(family.schema.clone())
                .or_default()
                .push(family);
        }
        let families = by_schema.values().map(|parts| Family::join(parts));
        let mut families = families.collect::<Result<Vec<_>>>()?;
        families.sort_by_cached_key(|family| family.files[0].location.meta.location.clone());
        Ok(Self { families, ..self })
    }
}

impl fmt::Debug for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Survey of {} schemas", self.families.len())
    }
}
