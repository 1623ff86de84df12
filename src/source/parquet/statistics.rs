//! Bounds of the early columns, from the statistics of row groups and of pages.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::basic::{SortOrder, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::schema::types::SchemaDescriptor;

use super::Group;
use super::pages::Pages;
use super::shape::Origin;
use crate::source::bounds::Bounds;
use crate::source::table::{Columns, PageBounds};

pub(super) fn of_groups(groups: &[Group], schema: &Schema) -> Result<Vec<Bounds>> {
    let column = |(column, field): (usize, &FieldRef)| {
        let alike = |a: &Group, b: &Group| match origin(a, column) {
            Origin::Partition(_) => Arc::ptr_eq(&a.file, &b.file),
            _ => Arc::ptr_eq(&a.file.shape, &b.file.shape),
        };
        let parts = groups
            .chunk_by(alike)
            .map(|groups| of_alike(groups, column, field.data_type()));
        Bounds::concat(&parts.collect::<Result<Vec<_>>>()?, field.data_type())
    };
    schema.fields().iter().enumerate().map(column).collect()
}

fn origin(group: &Group, column: usize) -> &Origin {
    &group.file.shape.decoding(Columns::Early).origins[column]
}

fn converter<'a>(
    leaf: usize,
    field: &'a FieldRef,
    schema: &'a SchemaDescriptor,
) -> Result<StatisticsConverter<'a>> {
    Ok(StatisticsConverter::from_column_index(leaf, field, schema)?
        .with_missing_null_counts_as_zero(false))
}

fn of_alike(groups: &[Group], column: usize, data_type: &DataType) -> Result<Bounds> {
    let file = &groups[0].file;
    let rows = || groups.iter().map(Group::rows).collect::<Vec<_>>();
    let (leaf, field) = match origin(&groups[0], column) {
        Origin::Partition(index) => {
            return Bounds::constant(&file.partition_values[*index], data_type, &rows());
        }
        Origin::Constant(value) => return Bounds::constant(value, data_type, &rows()),
        Origin::Stored {
            bounded_by: None, ..
        } => return Ok(Bounds::unknown(data_type, groups.len())),
        Origin::Stored {
            bounded_by: Some(stored),
            ..
        } => stored,
    };
    let converter = converter(*leaf, field, file.metadata.file_metadata().schema_descr())?;
    let metadata = || groups.iter().map(Group::metadata);
    let range = (
        converter.row_group_mins(metadata())?,
        converter.row_group_maxes(metadata())?,
    );
    let trusted = |group: usize| is_trusted(groups[group].metadata().column(*leaf));
    Bounds::stored(
        range,
        converter.row_group_null_counts(metadata())?,
        data_type,
        trusted,
    )
}

/// Old writers compared all values as signed numbers or signed bytes.
fn is_trusted(chunk: &ColumnChunkMetaData) -> bool {
    let is_bytes = matches!(
        chunk.column_type(),
        Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY
    );
    let is_signed_number = !is_bytes && chunk.column_descr().sort_order() == SortOrder::SIGNED;
    is_signed_number
        || chunk
            .statistics()
            .is_some_and(|s| !s.is_min_max_deprecated())
}

/// Cuts a row group wherever any column starts a page. `None` if that tells nothing new.
pub(super) fn of_pages(
    group: &Group,
    layout: &[Option<Pages>],
    schema: &Schema,
) -> Result<Option<PageBounds>> {
    let leaves = &group.file.shape.decoding(Columns::Early).leaves;
    let paged = |column| {
        let Origin::Stored {
            bounded_by: Some((leaf, field)),
            ..
        } = origin(group, column)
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
            None => of_alike(std::slice::from_ref(group), column, data_type)?
                .refine(&vec![(0, false); pieces.len()])?,
        });
    }
    Ok(Some(PageBounds {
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
    Bounds::stored((min, max), nulls, data_type, |_| true)
}
