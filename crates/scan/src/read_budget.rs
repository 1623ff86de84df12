//! The memory of the pages that one reader has fetched or is decoding.

use std::sync::Arc;

use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use skyline_core::dominance::{Budget, TransientReservation, Unlimited};

/// Bytes fetched from object storage and not yet decoded, for a small pool and for a large one.
const IN_FLIGHT: (usize, usize) = (16 << 20, 128 << 20);

/// Reads that share a room wait for each other, so one consumer must drain them all.
pub(super) struct ReadBudget {
    most_in_flight: usize,
    in_flight: Arc<Semaphore>,
    budget: Box<dyn Budget>,
}

/// What a scan may have in flight.
pub(super) fn most_in_flight(pool: &dyn MemoryPool) -> usize {
    match pool.memory_limit() {
        MemoryLimit::Finite(limit) => (limit / 8).clamp(IN_FLIGHT.0, IN_FLIGHT.1),
        MemoryLimit::Infinite | MemoryLimit::Unknown => IN_FLIGHT.1,
    }
}

impl ReadBudget {
    pub fn new(most_in_flight: usize, budget: Box<dyn Budget>) -> Arc<Self> {
        Arc::new(Self {
            in_flight: Arc::new(Semaphore::new(most_in_flight)),
            most_in_flight,
            budget,
        })
    }

    /// Its pages are outside the pool, as those of DataFusion's own scan are.
    pub fn unreserved(most_in_flight: usize) -> Arc<Self> {
        Self::new(most_in_flight, Box::new(Unlimited))
    }

    /// Waits until so many more bytes may be in flight. One read may exceed the bound alone.
    pub async fn turn(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let permits = bytes.min(self.most_in_flight as u64) as u32;
        (self.in_flight.clone().acquire_many_owned(permits).await).ok()
    }

    pub fn hold(&self, bytes: u64) -> Option<TransientReservation> {
        self.budget.reserve_transient(usize::try_from(bytes).ok()?)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::GreedyMemoryPool;
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_small_pool_has_less_in_flight_and_any_one_read_may_go() {
        for (limit, reads) in [(1 << 20, 2), (256 << 20, 4), (usize::MAX, 16)] {
            let read_budget = ReadBudget::unreserved(most_in_flight(&GreedyMemoryPool::new(limit)));
            let turns = std::iter::from_fn(|| read_budget.turn(8 << 20).now_or_never());
            assert_eq!(Vec::from_iter(turns).len(), reads);
            assert!(
                read_budget
                    .turn(u64::MAX)
                    .now_or_never()
                    .flatten()
                    .is_some()
            );
        }
    }
}
