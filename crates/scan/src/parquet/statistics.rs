//! Turns the statistics of row groups and of pages into the [`Bounds`] of the table's columns.
//!
//! Statistics that `trust.rs` rejects become unknown bounds, as do those of a column that no single
//! leaf bounds.

use std::ops::Range;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{OffsetIndexBuilder, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;

use super::file::RowGroup;
use super::pages::ChunkPages;
use super::projection::{ColumnOrigin, FileProjection, bounding_leaf};
use super::trust;
use crate::bounds::Bounds;
use crate::table::PageBounds;

/// Returns the converter of a leaf's statistics to Arrow. A missing NULL count stays unknown, where
/// by default it would be taken for zero.
fn converter<'a>(
    leaf: usize,
    field: &'a FieldRef,
    schema: &'a SchemaDescriptor,
) -> Result<StatisticsConverter<'a>> {
    Ok(StatisticsConverter::from_column_index(leaf, field, schema)?
        .with_missing_null_counts_as_zero(false))
}

/// Returns the bounds of one column of `projection` in each of `groups`, which are of one file.
pub(super) fn of_groups(
    groups: &[RowGroup],
    projection: &FileProjection,
    column: usize,
) -> Result<Bounds> {
    let data_type = projection.plan.schema.field(column).data_type();
    match projection.origin(column) {
        ColumnOrigin::Constant(value) => {
            let rows = groups.iter().map(|group| Some(group.rows() as u64));
            Bounds::constant(&value.to_array_of_size(groups.len())?, rows)
        }
        ColumnOrigin::Stored {
            bounded_by: None, ..
        } => Ok(Bounds::unknown(data_type, groups.len())),
        ColumnOrigin::Stored {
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

/// Returns the bounds of `leaf`, as `data_type`, in each of `groups`. The row groups may be of
/// several files, which must have one schema.
pub(super) fn of_leaf(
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

/// Returns the bounds of the top-level column with index `root` in each of `files`. The files must
/// have one Parquet schema, in which that column is `field`.
pub fn file_bounds(files: &[&ParquetMetaData], root: usize, field: &FieldRef) -> Result<Bounds> {
    let leaves = files
        .first()
        .map(|file| file.file_metadata().schema_descr());
    let Some(leaf) = leaves.and_then(|all| bounding_leaf(all, root, &[], field)) else {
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

/// Cuts a row group into pieces wherever a column with page statistics starts a page, and returns
/// every column's bounds in each piece. Returns `None` if no column has statistics for several
/// pages, since the pieces would then tell no more than the row group does.
///
/// ```text
/// price     |    1..5     |    4..9     |      two pages
/// stars     |  2..3  |       1..5       |      two pages
/// pieces    |   a    | b  |      c      |      b has price 1..5 and stars 1..5
/// ```
pub(super) fn of_pages(
    group: &RowGroup,
    projection: &FileProjection,
    layout: &[Option<ChunkPages>],
) -> Result<Option<PageBounds>> {
    let (leaves, schema) = (&projection.plan.leaves, &projection.plan.schema);
    let paged = |column| {
        let ColumnOrigin::Stored {
            bounded_by: Some((leaf, field)),
            ..
        } = projection.origin(column)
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
                // A piece takes the bounds of its page. `refine` is also told whether the piece is
                // the whole page, since a page's NULL count need not hold for a part of it.
                let within = |piece: &Range<usize>| {
                    let page = pages.page_of(piece.start);
                    (page as u32, pages.rows(page) == *piece)
                };
                let within: Vec<_> = pieces.iter().map(within).collect();
                of_column_pages(group, leaf, field, pages, data_type)?.refine(&within)?
            }
            None => of_groups(std::slice::from_ref(group), projection, column)?
                .refine(&vec![(0, false); pieces.len()])?,
        });
    }
    Ok(Some(PageBounds {
        may_match: vec![true; pieces.len()],
        pages: pieces,
        columns,
    }))
}

/// Returns the bounds of `leaf`, as `data_type`, in each of its `pages`.
fn of_column_pages(
    group: &RowGroup,
    leaf: usize,
    field: &FieldRef,
    pages: &ChunkPages,
    data_type: &DataType,
) -> Result<Bounds> {
    // The converter looks a chunk up by row group and leaf, as if it had the whole file's index. So
    // it is given an index of one row group, in which every other leaf is empty.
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
