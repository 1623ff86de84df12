//! What a scan asks of a table, answered from Parquet files.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::future::try_join_all;

use super::access::Access;
use super::bloom::Wanted;
use super::file::Group;
use super::pages::Pages;
use super::segments::{Segment, Segments};
use super::shape::Shape;
use super::statistics;
use crate::ScanQuery;
use crate::bounds::Bounds;
use crate::files::ParquetFiles;
use crate::read_budget::ReadBudget;
use crate::table::{Columns, Decoded, PageBounds, Table};
use skyline_core::sampling::Piece;

/// Without pages, blocks this large are worth a word of advice.
const LARGE_BLOCK_ROWS: usize = 50_000;

pub(crate) struct ParquetTable {
    files: ParquetFiles,
    segments: Segments,
    /// The early columns, and the number of each in the manifest.
    early: (SchemaRef, Vec<usize>),
    wanted: Wanted,
    #[cfg(feature = "deletes")]
    deleted: super::deletes::Deleted,
    is_remote: bool,
    lacked_index: AtomicBool,
    late_share: OnceLock<f64>,
}

impl ParquetTable {
    pub async fn open(
        query: &ScanQuery,
        files: &ParquetFiles,
        context: &TaskContext,
        bytes_read: Count,
    ) -> Result<Self> {
        let filters = if files.settings.trusts_blooms {
            &query.filters[..]
        } else {
            &[]
        };
        Ok(Self {
            segments: Segments::cut(query, files, Access::new(files, context, bytes_read)).await?,
            early: (query.early.schema.clone(), query.early.indices.clone()),
            wanted: Wanted::new(filters, &query.early.schema),
            #[cfg(feature = "deletes")]
            deleted: super::deletes::Deleted::new(files, context),
            is_remote: files.manifest.is_remote(),
            files: files.clone(),
            lacked_index: AtomicBool::new(false),
            late_share: OnceLock::new(),
        })
    }

    /// Of an early column in each segment: from the manifest, or from the footers that are read.
    fn column_bounds(&self, column: usize, field: &FieldRef) -> Result<Bounds> {
        let (all, data_type) = (&self.segments.all, field.data_type());
        if !self.files.settings.trusts_groups {
            return Ok(Bounds::unknown(data_type, all.len()));
        }
        let of_files = self.files.manifest.bounds(self.early.1[column], data_type);
        let together =
            |a: &Segment, b: &Segment| a.file == b.file || a.split.is_none() && b.split.is_none();
        let parts = all.chunk_by(together).map(|part| match &part[0].split {
            Some((file, _)) => {
                statistics::of_groups(&file.groups, file.shape(Columns::Early), column)
            }
            None => of_files.take(&part.iter().map(|whole| whole.file as u32).collect()),
        });
        Bounds::concat(&parts.collect::<Result<Vec<_>>>()?, data_type)
    }

    /// The group's pages, or else the group as one. The rows count from its first.
    async fn group_bounds(&self, group: &Group, shape: &Shape) -> Result<PageBounds> {
        let may_match = self.wanted.may_be_in(group, shape).await;
        let may_match = may_match.map_err(|error| group.file.object.blame(error))?;
        if may_match && self.files.settings.trusts_pages {
            let layout = self.segments.access.layout(group, shape).await?;
            if let Some(pages) = statistics::of_pages(group, shape, &layout)? {
                return Ok(pages);
            }
        }
        let column = |column| statistics::of_groups(std::slice::from_ref(group), shape, column);
        Ok(PageBounds {
            pages: std::iter::once(0..group.rows()).collect(),
            columns: (0..self.early.1.len()).map(column).collect::<Result<_>>()?,
            may_match: vec![may_match],
        })
    }
}

/// What one set of columns costs beside another: by requests or by bytes, whichever is more.
fn cost_share(group: &Group, part: &Shape, whole: &Shape) -> f64 {
    let [part, whole] = [part, whole].map(|shape| {
        let leaves = &shape.decoding.leaves;
        let size = |&leaf: &usize| group.metadata().column(leaf).compressed_size() as f64;
        (leaves.len() as f64, leaves.iter().map(size).sum::<f64>())
    });
    (part.0 / whole.0.max(1.0)).max(part.1 / whole.1.max(1.0))
}

fn moved(rows: &Range<usize>, to: usize, from: usize) -> Range<usize> {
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
            |&(start, g): &(usize, &Group)| start < rows.end && rows.start < start + g.rows();
        let groups: Vec<_> = open.groups().filter(touches).collect();
        let shape = open.file.shape(Columns::Early);
        let parts = try_join_all(
            groups
                .iter()
                .map(|(_, group)| self.group_bounds(group, shape)),
        );
        let parts = parts.await?;

        let is_split = self.segments.all[segment].split.is_some();
        if is_split && parts.iter().all(|part| part.may_match == [true]) {
            return Ok(None);
        }
        let column = |(column, field): (usize, &FieldRef)| {
            let parts: Vec<_> = parts.iter().map(|p| p.columns[column].clone()).collect();
            Bounds::concat(&parts, field.data_type())
        };
        let pages = (parts.iter().zip(&groups))
            .flat_map(|(part, &(start, _))| part.pages.iter().map(move |p| moved(p, start, 0)));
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

    /// Pages of different columns need not line up. Blocks follow the largest column.
    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>> {
        let open = self.segments.open(segment).await?;
        let ((start, group), shape) = (open.group_at(row), open.file.shape(Columns::Early));
        let layout = self.segments.access.layout(group, shape).await?;
        if layout.iter().any(Option::is_none) && self.is_remote && group.rows() >= LARGE_BLOCK_ROWS
        {
            self.lacked_index.store(true, Ordering::Relaxed);
        }
        let leaves = shape.decoding.leaves.iter();
        let sizes = leaves.map(|&leaf| group.metadata().column(leaf).compressed_size());
        let located: Option<Vec<&Pages>> = layout.iter().map(Option::as_ref).collect();
        let largest = located.and_then(|all| all.into_iter().zip(sizes).max_by_key(|c| c.1));
        let page = largest.map(|(pages, _)| pages.rows(pages.page_of(row - start)));
        Ok(moved(&page.unwrap_or(0..group.rows()), start, 0))
    }

    async fn groups(&self, segment: usize) -> Result<Vec<Range<usize>>> {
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
        let runs: Vec<_> = runs.iter().map(|run| moved(run, 0, start)).collect();
        let (access, file) = (&self.segments.access, self.segments.all[segment].file);
        self.deleted.live(access, file, group, &runs).await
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
        let runs: Vec<_> = runs.iter().map(|run| moved(run, 0, start)).collect();
        let [early, late] = [Columns::Early, Columns::Late].map(|set| open.file.shape(set));
        (self.late_share).get_or_init(|| cost_share(group, late, early));
        self.segments
            .access
            .read(group, open.file.shape(columns), &runs, columns, read_budget)
            .await
    }

    fn late_share(&self) -> f64 {
        self.late_share.get().copied().unwrap_or_default()
    }

    fn advice(&self) -> Option<&'static str> {
        self.lacked_index.load(Ordering::Relaxed).then_some(
            "Files without a page index are fetched by the row group. Write one \
             (pyarrow: write_page_index=True) to sample single pages.",
        )
    }
}
