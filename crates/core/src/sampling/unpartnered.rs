//! Scans a source for the rows that have no partner, as `NOT EXISTS` asks.
//!
//! Such rows are usually few, so the table is skimmed, and only they get their true types. The
//! scan runs a bounded number of parts ahead of its consumer, whatever the number of those rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::{Batches, Piece, Source, cut};
use crate::dominance::{Order, Partners, Result, TransientReservation, bytes, detach};

/// The rows at which a segment is cut into parts.
const PART_ROWS: usize = 1 << 19;
/// The source's concurrency is meant for blocks. It is divided by this for parts, which are larger.
const BLOCKS_FOR_A_PART: usize = 8;

/// Returns the matching rows of `source` that have none of the `partners`, in the order of their
/// positions and with dictionaries unpacked. The criteria of `order` are the outer values.
pub fn rows_without_partner<S: Source>(
    source: Arc<S>,
    order: Arc<Order>,
    partners: Arc<Partners>,
) -> Result<Batches> {
    let ahead = (source.concurrency() / BLOCKS_FOR_A_PART).max(2);
    let parts = parts(source.clone())?;
    let start =
        move |part| source.spawn(read(source.clone(), part, order.clone(), partners.clone()));
    let batches = |(rows, memory): (Vec<RecordBatch>, _)| {
        stream::iter(rows).map(Ok).inspect(move |_| _ = &memory)
    };
    let parts = parts.map_ok(start).try_buffered(ahead);
    Ok(parts.map_ok(batches).try_flatten().boxed())
}

/// Cuts the segments that may have a matching row into parts, each of which ends with a block.
fn parts<S: Source>(source: Arc<S>) -> Result<BoxStream<'static, Result<Piece>>> {
    let may_match = source.summary()?.may_match;
    let segments = (0..may_match.len()).filter(move |&segment| may_match[segment]);
    let of_segment = move |segment: usize| {
        stream::try_unfold((source.clone(), 0), move |(source, start)| async move {
            let end = match source.segments()[segment] {
                rows if start == rows => return Ok(None),
                rows if rows - start < PART_ROWS / 2 * 3 => rows,
                _ => (source.block_at(segment, start + PART_ROWS).await?.rows).end,
            };
            let rows = start..end;
            Result::<_>::Ok(Some((Piece { segment, rows }, (source, end))))
        })
    };
    Ok(stream::iter(segments).flat_map(of_segment).boxed())
}

/// Returns the rows of one part that have no partner, and the reservation for them.
async fn read<S: Source>(
    source: Arc<S>,
    part: Piece,
    order: Arc<Order>,
    partners: Arc<Partners>,
) -> Result<(Vec<RecordBatch>, Option<TransientReservation>)> {
    let (segment, mut runs, mut kept) = (part.segment, vec![part.rows.clone()], Vec::new());
    if let Some(pages) = source.page_summary(part).await? {
        let pages = pages.pieces.iter().zip(&pages.may_match);
        (pages.filter(|page| !page.1)).for_each(|(page, _)| _ = cut(&mut runs, &page.rows));
    }
    if !runs.is_empty() {
        let mut batches = source.skim(segment, runs).await?;
        while let Some(batch) = batches.try_next().await? {
            let missing = !&partners.found(&batch.values(&order))?;
            let rows = Vec::from_iter(missing.set_indices_u32());
            if !rows.is_empty() {
                kept.push(detach(&batch.select(rows)?)?);
            }
        }
    }
    let memory = (source.budget()).reserve_transient(kept.iter().map(bytes).sum());
    Ok((kept, memory))
}
