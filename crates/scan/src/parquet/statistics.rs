//! Bounds of columns, from the statistics of row groups and of pages.

use std::ops::Range;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{OffsetIndexBuilder, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;

use super::file::Group;
use super::pages::Pages;
use super::shape::{Origin, Shape};
use super::trust;
use crate::bounds::Bounds;
use crate::table::PageBounds;

fn converter<'a>(
    leaf: usize,
    field: &'a FieldRef,
    schema: &'a SchemaDescriptor,
) -> Result<StatisticsConverter<'a>> {
    Ok(StatisticsConverter::from_column_index(leaf, field, schema)?
        .with_missing_null_counts_as_zero(false))
}

/// One column of the shape, in some row groups of its file.
pub(super) fn of_groups(groups: &[Group], shape: &Shape, column: usize) -> Result<Bounds> {
    let data_type = shape.decoding.schema.field(column).data_type();
    match shape.origin(column) {
        Origin::Constant(value) => {
            let rows = groups.iter().map(|group| Some(group.rows() as u64));
            Bounds::constant(&value.to_array_of_size(groups.len())?, rows)
        }
        Origin::Stored {
            bounded_by: None, ..
        } => Ok(Bounds::unknown(data_type, groups.len())),
        Origin::Stored {
            bounded_by: Some((leaf, field)),
            ..
        } => {
            let groups = groups
                .iter()
                .map(|g| (g.file.metadata.as_ref(), g.metadata()));
            of_leaf(&groups.collect::<Vec<_>>(), *leaf, field, data_type)
        }
    }
}

/// In row groups of files that have one schema.
fn of_leaf(
    groups: &[(&ParquetMetaData, &RowGroupMetaData)],
    leaf: usize,
    field: &FieldRef,
    data_type: &DataType,
) -> Result<Bounds> {
    let Some((_, first)) = groups.first() else {
        return Ok(Bounds::unknown(data_type, 0));
    };
    let converter = converter(leaf, field, first.schema_descr())?;
    let metadata = || groups.iter().map(|group| group.1);
    let range = (
        converter.row_group_mins(metadata())?,
        converter.row_group_maxes(metadata())?,
    );
    let nulls = converter.row_group_null_counts(metadata())?;
    let trusted = |nth: usize| trust::in_chunk(groups[nth].0, groups[nth].1.column(leaf), leaf);
    Bounds::stored(range, nulls, data_type, trusted)
}

/// One top-level column in each of some files, which have one Parquet schema and `field` in it.
pub fn file_bounds(files: &[&ParquetMetaData], root: usize, field: &FieldRef) -> Result<Bounds> {
    let leaves = files
        .first()
        .map(|file| file.file_metadata().schema_descr());
    let Some(leaf) = leaves.and_then(|all| super::shape::bounding_leaf(all, root, &[], field))
    else {
        return Ok(Bounds::unknown(field.data_type(), files.len()));
    };
    let (mut groups, mut ranges) = (Vec::new(), Vec::new());
    for &file in files {
        let first = groups.len();
        groups.extend(file.row_groups().iter().map(|group| (file, group)));
        ranges.push(first..groups.len());
    }
    let rows: Vec<_> = groups.iter().map(|g| g.1.num_rows() as u64).collect();
    of_leaf(&groups, leaf, field, field.data_type())?.coarsen(&ranges, &rows)
}

/// Cuts a row group wherever any column starts a page. `None` if that tells nothing new.
pub(super) fn of_pages(
    group: &Group,
    shape: &Shape,
    layout: &[Option<Pages>],
) -> Result<Option<PageBounds>> {
    let (leaves, schema) = (&shape.decoding.leaves, &shape.decoding.schema);
    let paged = |column| {
        let Origin::Stored {
            bounded_by: Some((leaf, field)),
            ..
        } = shape.origin(column)
        else {
            return None;
        };
        let pages = layout[leaves.binary_search(leaf).ok()?].as_ref()?;
        let is_telling =
            pages.locations.len() > 1 && !matches!(pages.statistics, ColumnIndexMetaData::NONE);
        is_telling.then_some((*leaf, field, pages))
    };
    let paged: Vec<_> = (0..schema.fields().len()).map(paged).collect();
    let locations = paged
        .iter()
        .flatten()
        .flat_map(|(.., pages)| &pages.locations);
    let mut cuts: Vec<_> = locations
        .map(|page| page.first_row_index as usize)
        .collect();
    if cuts.is_empty() {
        return Ok(None);
    }
    cuts.push(group.rows());
    cuts.sort_unstable();
    cuts.dedup();
    let pieces: Vec<Range<usize>> = cuts.windows(2).map(|cut| cut[0]..cut[1]).collect();

    let mut columns = Vec::new();
    for (column, paged) in paged.into_iter().enumerate() {
        let data_type = schema.field(column).data_type();
        columns.push(match paged {
            Some((leaf, field, pages)) => {
                let within = |piece: &Range<usize>| {
                    let page = pages.page_of(piece.start);
                    (page as u32, pages.rows(page) == *piece)
                };
                let within: Vec<_> = pieces.iter().map(within).collect();
                of_column_pages(group, leaf, field, pages, data_type)?.refine(&within)?
            }
            None => {
                of_groups(std::slice::from_ref(group), shape, column)?
                    .refine(&vec![(0, false); pieces.len()])?
            }
        });
    }
    Ok(Some(PageBounds {
        may_match: vec![true; pieces.len()],
        pages: pieces,
        columns,
    }))
}

fn of_column_pages(
    group: &Group,
    leaf: usize,
    field: &FieldRef,
    pages: &Pages,
    data_type: &DataType,
) -> Result<Bounds> {
    // The converter looks a chunk up by row group and leaf, as if it had the whole file's index.
    let mut offsets = vec![OffsetIndexBuilder::new().build(); leaf + 1];
    let mut statistics = vec![ColumnIndexMetaData::NONE; leaf + 1];
    offsets[leaf].page_locations = pages.locations.clone();
    statistics[leaf] = pages.statistics.clone();
    let (statistics, offsets) = (vec![statistics], vec![offsets]);

    let converter = converter(leaf, field, group.metadata().schema_descr())?;
    let min = converter.data_page_mins(&statistics, &offsets, &[0])?;
    let max = converter.data_page_maxes(&statistics, &offsets, &[0])?;
    let nulls = converter.data_page_null_counts(&statistics, &offsets, &[0])?;
    if [min.len(), max.len(), nulls.len()] != [pages.locations.len(); 3] {
        return Ok(Bounds::unknown(data_type, pages.locations.len()));
    }
    let is_trusted = trust::in_pages(&group.file.metadata, group.metadata().column(leaf), leaf);
    Bounds::stored((min, max), nulls, data_type, |_| is_trusted)
}
