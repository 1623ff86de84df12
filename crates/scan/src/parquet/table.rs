//! Implements the [`Table`] trait for Parquet files. Every call from the scan enters the module
//! here.
//!
//! The trait counts rows from the start of a segment, and the files below count them from the start
//! of a row group. This file converts between the two.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::future::try_join_all;

use super::access::FileAccess;
use super::bloom::BloomProbe;
use super::direct;
use super::file::RowGroup;
use super::pages::ChunkPages;
use super::panics::contained;
use super::projection::FileProjection;
use super::segments::{Segment, Segments};
use super::{statistics, stepping};
use crate::bounds::Bounds;
use crate::files::ParquetFiles;
use crate::query::TableQuery;
use crate::read_budget::ReadBudget;
use crate::table::{Columns, Decoded, PageBounds, Table};
use skyline_core::sampling::Piece;

/// A remote row group with this many rows and no page index makes the report advise writing one.
const LARGE_BLOCK_ROWS: usize = 50_000;

/// The Parquet files of one execution of a query.
pub(crate) struct ParquetTable {
    files: ParquetFiles,
    segments: Segments,
    /// The schema of the early columns, and the index of each in the manifest.
    early: (SchemaRef, Vec<usize>),
    bloom_probe: BloomProbe,
    #[cfg(feature = "deletes")]
    deletes: super::deletes::DeleteFilter,
    is_remote: bool,
    /// Whether a large remote row group has been found to lack a page index.
    lacked_index: AtomicBool,
    /// The cost of the late columns relative to the early ones, in the first row group read.
    late_share: OnceLock<f64>,
}

impl ParquetTable {
    /// Cuts the files into segments. Only the footers that this takes are read now.
    pub async fn open(
        query: &TableQuery,
        files: &ParquetFiles,
        context: &TaskContext,
        bytes_read: Count,
    ) -> Result<Self> {
        let filters = if files.settings.trusts_blooms {
            query.early.table_filters()
        } else {
            Vec::new()
        };
        Ok(Self {
            segments: Segments::cut(query, files, FileAccess::new(files, context, bytes_read))
                .await?,
            early: (
                query.early.columns.schema.clone(),
                query.early.columns.indices.clone(),
            ),
            bloom_probe: BloomProbe::new(&filters, &query.early.columns.schema),
            #[cfg(feature = "deletes")]
            deletes: super::deletes::DeleteFilter::new(files, context),
            is_remote: files.manifest.is_remote(),
            files: files.clone(),
            lacked_index: AtomicBool::new(false),
            late_share: OnceLock::new(),
        })
    }

    /// Returns the bounds of an early column in each segment. They come from the manifest for a
    /// segment that is a whole file, and from the footer for a segment that is a row group.
    fn column_bounds(&self, column: usize, field: &FieldRef) -> Result<Bounds> {
        let (all, data_type) = (&self.segments.all, field.data_type());
        if !self.files.settings.trusts_groups {
            return Ok(Bounds::unknown(data_type, all.len()));
        }
        let of_files = self.files.manifest.bounds(self.early.1[column], data_type);
        // Bounds are built in bulk: for the row groups of one file, or for consecutive whole files.
        let together =
            |a: &Segment, b: &Segment| a.file == b.file || a.split.is_none() && b.split.is_none();
        let parts = all.chunk_by(together).map(|part| match &part[0].split {
            Some((file, _)) => from_statistics(&file.groups[0], || {
                statistics::of_groups(&file.groups, file.projection(Columns::Early), column)
            }),
            None => of_files.take(&part.iter().map(|whole| whole.file as u32).collect()),
        });
        Bounds::concat(&parts.collect::<Result<Vec<_>>>()?, data_type)
    }

    /// Returns the bounds of each page of `group`, or of the group as one piece if its pages have
    /// no useful statistics or a bloom filter rules it out. Rows count from the group's first.
    async fn group_bounds(
        &self,
        group: &RowGroup,
        projection: &FileProjection,
    ) -> Result<PageBounds> {
        let may_match = self.bloom_probe.may_match(group, projection).await;
        let may_match = may_match.map_err(|error| group.file.object.with_file_name(error))?;
        if may_match && self.files.settings.trusts_pages {
            let layout = self.segments.access.layout(group, projection).await?;
            if let Some(pages) =
                from_statistics(group, || statistics::of_pages(group, projection, &layout))?
            {
                return Ok(pages);
            }
        }
        let column = |column| {
            from_statistics(group, || {
                statistics::of_groups(std::slice::from_ref(group), projection, column)
            })
        };
        Ok(PageBounds {
            pages: std::iter::once(0..group.rows()).collect(),
            columns: (0..self.early.1.len()).map(column).collect::<Result<_>>()?,
            may_match: vec![may_match],
        })
    }
}

/// Runs `convert` on statistics from the file of `group`, and names that file if they are damaged.
fn from_statistics<T>(group: &RowGroup, convert: impl FnOnce() -> Result<T>) -> Result<T> {
    contained("a bound", convert).map_err(|error| group.file.object.with_file_name(error))
}

/// Returns what reading the columns `part` costs relative to reading the columns `whole`. That is
/// the ratio of their requests (one for each leaf) or of their bytes, whichever is greater.
fn cost_share(group: &RowGroup, part: &FileProjection, whole: &FileProjection) -> f64 {
    let [part, whole] = [part, whole].map(|projection| {
        (
            projection.plan.leaves.len() as f64,
            stored_bytes(group, projection),
        )
    });
    (part.0 / whole.0.max(1.0)).max(part.1 / whole.1.max(1.0))
}

/// Returns the compressed size of some columns of a row group.
fn stored_bytes(group: &RowGroup, projection: &FileProjection) -> f64 {
    let size = |&leaf: &usize| group.metadata().column(leaf).compressed_size() as f64;
    projection.plan.leaves.iter().map(size).sum()
}

/// Renumbers `rows` so that row `from` becomes row `to`.
fn rebased(rows: &Range<usize>, to: usize, from: usize) -> Range<usize> {
    rows.start + to - from..rows.end + to - from
}

#[async_trait]
impl Table for ParquetTable {
    fn segments(&self) -> &[usize] {
        &self.segments.rows
    }

    fn deleted_rows(&self) -> Option<u64> {
        self.files
            .manifest
            .files
            .iter()
            .map(|file| file.deleted_rows())
            .sum()
    }

    fn is_remote(&self) -> bool {
        self.is_remote
    }

    fn bounds(&self) -> Result<Vec<Bounds>> {
        let fields = self.early.0.fields().iter().enumerate();
        fields
            .map(|(column, field)| self.column_bounds(column, field))
            .collect()
    }

    async fn page_bounds(&self, Piece { segment, rows }: Piece) -> Result<Option<PageBounds>> {
        if !self.files.settings.trusts_groups {
            return Ok(None);
        }
        let open = self.segments.open(segment).await?;
        let touches =
            |&(start, g): &(usize, &RowGroup)| start < rows.end && rows.start < start + g.rows();
        let groups: Vec<_> = open.groups().filter(touches).collect();
        let projection = open.file.projection(Columns::Early);
        let parts = try_join_all(
            groups
                .iter()
                .map(|(_, group)| self.group_bounds(group, projection)),
        );
        let parts = parts.await?;

        // If the segment is one row group and the result is one piece that may match, the caller
        // already has these bounds from `bounds`.
        let is_split = self.segments.all[segment].split.is_some();
        if is_split && parts.iter().all(|part| part.may_match == [true]) {
            return Ok(None);
        }
        let column = |(column, field): (usize, &FieldRef)| {
            let parts: Vec<_> = parts.iter().map(|p| p.columns[column].clone()).collect();
            Bounds::concat(&parts, field.data_type())
        };
        let pages = (parts.iter().zip(&groups))
            .flat_map(|(part, &(start, _))| part.pages.iter().map(move |p| rebased(p, start, 0)));
        Ok(Some(PageBounds {
            columns: self
                .early
                .0
                .fields()
                .iter()
                .enumerate()
                .map(column)
                .collect::<Result<_>>()?,
            may_match: parts.iter().flat_map(|p| &p.may_match).copied().collect(),
            pages: pages.collect(),
        }))
    }

    /// Returns the rows of the page that holds `row` in the largest early column, since pages of
    /// different columns need not line up. If the pages of any early column cannot be located, the
    /// block is the whole row group. Some local pages are cut further: see `direct/parts.rs`.
    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>> {
        let open = self.segments.open(segment).await?;
        let ((start, group), projection) =
            (open.group_at(row), open.file.projection(Columns::Early));
        let layout = self.segments.access.layout(group, projection).await?;
        if layout.iter().any(Option::is_none) && self.is_remote && group.rows() >= LARGE_BLOCK_ROWS
        {
            self.lacked_index.store(true, Ordering::Relaxed);
        }
        let leaves = projection.plan.leaves.iter();
        let sizes = leaves.map(|&leaf| group.metadata().column(leaf).compressed_size());
        let located: Option<Vec<&ChunkPages>> = layout.iter().map(Option::as_ref).collect();
        let largest = located.and_then(|all| all.into_iter().zip(sizes).max_by_key(|c| c.1));
        let page = largest.map(|(pages, _)| pages.rows(pages.page_of(row - start)));
        let page = page.map(|page| match group.file.object.cannot_be_local() {
            true => page,
            false => direct::block_in(page, row - start, group, &projection.plan.skim),
        });
        Ok(rebased(&page.unwrap_or(0..group.rows()), start, 0))
    }

    /// Finds a page even in a remote row group without a page index, if stepping suits all of its
    /// early columns.
    async fn drawn_block_at(
        &self,
        segment: usize,
        row: usize,
        read_budget: &ReadBudget,
    ) -> Result<Range<usize>> {
        let block = self.block_at(segment, row).await?;
        if !self.is_remote {
            return Ok(block);
        }
        let open = self.segments.open(segment).await?;
        let ((start, group), projection) =
            (open.group_at(row), open.file.projection(Columns::Early));
        let (access, leaves) = (&self.segments.access, &projection.plan.leaves);
        let is_unlocated = access
            .layout(group, projection)
            .await?
            .iter()
            .all(Option::is_none);
        if !is_unlocated
            || leaves.is_empty()
            || !leaves.iter().all(|&leaf| stepping::suits(group, leaf))
        {
            return Ok(block);
        }
        let page = access.step_to(group, leaves, row - start, read_budget);
        Ok(rebased(&page.await?, start, 0))
    }

    async fn row_groups(&self, segment: usize) -> Result<Vec<Range<usize>>> {
        let open = self.segments.open(segment).await?;
        Ok(open
            .groups()
            .map(|(start, group)| start..start + group.rows())
            .collect())
    }

    #[cfg(feature = "deletes")]
    async fn live(
        &self,
        segment: usize,
        runs: &[Range<usize>],
    ) -> Result<Option<datafusion::arrow::buffer::BooleanBuffer>> {
        let open = self.segments.open(segment).await?;
        let (start, group) = open.group_at(runs[0].start);
        let runs: Vec<_> = runs.iter().map(|run| rebased(run, 0, start)).collect();
        let (access, file) = (&self.segments.access, self.segments.all[segment].file);
        self.deletes.live(access, file, group, &runs).await
    }

    async fn read(
        &self,
        segment: usize,
        runs: &[Range<usize>],
        columns: Columns,
        read_budget: &ReadBudget,
    ) -> Result<Decoded> {
        let open = self.segments.open(segment).await?;
        let (start, group) = open.group_at(runs[0].start);
        let runs: Vec<_> = runs.iter().map(|run| rebased(run, 0, start)).collect();
        let [early, late] = [Columns::Early, Columns::Late].map(|set| open.file.projection(set));
        (self.late_share).get_or_init(|| cost_share(group, late, early));
        self.segments
            .access
            .read(
                group,
                open.file.projection(columns),
                &runs,
                columns,
                read_budget,
            )
            .await
    }

    fn late_share(&self) -> f64 {
        self.late_share.get().copied().unwrap_or_default()
    }

    async fn probe_share(&self, segment: usize) -> Result<f64> {
        let open = self.segments.open(segment).await?;
        let bytes = |set| stored_bytes(open.group_at(0).1, open.file.projection(set));
        Ok(bytes(Columns::Probe) / bytes(Columns::Early).max(1.0))
    }

    fn advice(&self) -> Option<&'static str> {
        self.lacked_index.load(Ordering::Relaxed).then_some(
            "Files without a page index are fetched from the start of a row group. Write one \
             (pyarrow: write_page_index=True) to fetch single pages.",
        )
    }
}
