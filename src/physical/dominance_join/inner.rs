//! Reduces the inner side of a join to its skyline, and indexes that.
//!
//! An error of the kind `ResourcesExhausted` tells the operator to give way to DataFusion's join.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, resources_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::PlanRef;
use super::condition::{DominanceJoin, evaluate};
use crate::physical::clock;
use skyline_core::dominance::{Budget, Order, Partners, Skyline};
use skyline_core::sampling::Algorithm;
use skyline_scan::{Scan, await_task};

/// One in this many groups is counted.
const GROUPS_FOR_ONE_COUNTED: u64 = 256;

/// Returns the skyline of a scan, whose criteria are the inner keys.
pub(super) async fn of_scan(
    scan: Arc<Scan>,
    order: Arc<Order>,
    budget: Box<dyn Budget>,
) -> Result<Skyline> {
    let mut skyline = Skyline::new(order, budget);
    (Algorithm::Exact.run(&scan, &mut skyline, 0, &clock::no_deadline())).await?;
    Ok(skyline)
}

/// Returns the skyline of the inner keys in all partitions of `plan`. With `most_groups`, it gives
/// way once it seems to have met more groups than that.
pub(super) async fn of_plan(
    plan: &PlanRef,
    join: &Arc<DominanceJoin>,
    most_groups: Option<u64>,
    context: &Arc<TaskContext>,
    budget: Box<dyn Budget>,
) -> Result<Skyline> {
    let order = Arc::new(join.inner.order(0..));
    let limit = most_groups.map(|most| {
        Arc::new(GroupLimit {
            most,
            counted: Mutex::default(),
        })
    });
    let mut partials = FuturesUnordered::new();
    for partition in 0..plan.output_partitioning().partition_count() {
        let input = plan.execute(partition, context.clone())?;
        let skyline = Skyline::new(order.clone(), budget.fork());
        let work = of_partition(input, join.clone(), limit.clone(), skyline);
        partials.push(await_task(SpawnedTask::spawn(work)));
    }
    let mut skyline = Skyline::new(order, budget);
    while let Some(partial) = partials.try_next().await? {
        let mut partial = partial?;
        for rows in partial.take_candidates() {
            skyline.push(&rows)?;
        }
    }
    Ok(skyline)
}

async fn of_partition(
    mut input: SendableRecordBatchStream,
    join: Arc<DominanceJoin>,
    limit: Option<Arc<GroupLimit>>,
    mut skyline: Skyline,
) -> Result<Skyline> {
    while let Some(batch) = input.try_next().await? {
        let keys = evaluate(&join.inner.keys, &batch);
        if let Some(limit) = &limit {
            // A hash join computes a value only for a row whose group the other side has. So it may
            // well succeed where a value fails here.
            let groups =
                (join.inner_key_of_pair[..join.groups].iter().max()).map_or(0, |key| key + 1);
            if !keys
                .as_ref()
                .is_ok_and(|keys| limit.admits(&keys[..groups]))
            {
                return resources_err!("a hash join suits this subquery better");
            }
        }
        let columns = keys?.into_iter().map(|values| ("", values, true));
        skyline.push(&RecordBatch::try_from_iter_with_nullable(columns)?)?;
    }
    Ok(skyline)
}

/// Completes `skyline`, and returns its rows as partners, together with their number.
pub(super) fn front(
    join: &DominanceJoin,
    mut skyline: Skyline,
    budget: Box<dyn Budget>,
) -> Result<(Partners, usize)> {
    let keys = match skyline.finish()? {
        Some(ranked) => skyline.order().values(&ranked.rows),
        None => {
            let schema = join.inner.plan.schema();
            let types = join.inner.keys.iter().map(|key| key.data_type(&schema));
            (types.map(|found| Ok(new_empty_array(&found?)))).collect::<Result<_>>()?
        }
    };
    // The partners reserve the memory for these rows from here on.
    drop(skyline);
    let pairs = Vec::from_iter(join.inner_key_of_pair.iter().map(|&key| keys[key].clone()));
    let partners = Partners::new(join.condition.clone(), &pairs, budget)?;
    Ok((partners, keys[0].len()))
}

/// Estimates the number of groups in all partitions, from those whose hashes are the lowest.
struct GroupLimit {
    most: u64,
    /// The hashes of the counted groups.
    counted: Mutex<HashSet<u64>>,
}

impl GroupLimit {
    /// Counts the groups of some rows, and returns whether all so far are within the limit.
    fn admits(&self, groups: &[ArrayRef]) -> bool {
        let mut hashes = vec![0; groups[0].len()];
        let is_hashed = create_hashes(groups, &RandomState::with_seed(0), &mut hashes).is_ok();
        hashes.retain(|&hash| hash < u64::MAX / GROUPS_FOR_ONE_COUNTED);
        let mut counted = self.counted.lock();
        counted.extend(hashes);
        is_hashed && counted.len() as u64 * GROUPS_FOR_ONE_COUNTED <= self.most
    }
}
