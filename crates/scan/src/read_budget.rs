//! Limits and reserves the memory of the pages that one scan has fetched or is decoding.
//!
//! A read asks its [`ReadBudget`] for two separate things, and keeps both until its rows are
//! decoded:
//!
//! | Method | Purpose | If too little is free |
//! |---|---|---|
//! | [`ReadBudget::acquire_in_flight`] | Bounds the bytes in flight | The read waits |
//! | [`ReadBudget::reserve_transient`] | Counts the bytes in the pool | The read goes on anyway |
//!
//! Bytes are *in flight* from their request to object storage until they are decoded. With a pool
//! of 256 MiB, an eighth of that, 32 MiB, may be in flight. So four reads of 8 MiB go at once, and
//! a fifth waits until one of them is decoded. A read of 100 MiB counts as 32 MiB: it waits for all
//! the others, and then goes alone.
//!
//! Blocks that are read ahead have a budget of their own, which refuses a read in place of making it
//! wait. Nobody decodes such a block until its turn, so a read that waited might never go.
//!
//! The invariant is that the bytes in flight stay within the bound, unless one read exceeds it
//! alone, and that no read ever fails for lack of memory. The caller's [`Budget`] decides whether
//! the pool has memory to spare: see `physical/transient.rs` in the root crate.

use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use skyline_core::dominance::{Budget, TransientReservation, Unlimited};

/// The least and the greatest bound on the bytes that are fetched from object storage and not yet
/// decoded. The least applies to a small memory pool, and the greatest to a large one.
///
/// At ε = 0.01, a sample reads about 100 MB of deltalake's pages ahead, and the blocks that do not
/// fit cost more round trips. With 128 MiB, a sample of Polars' files takes over 500 MB of memory.
const IN_FLIGHT_BYTES: (usize, usize) = (16 << 20, 112 << 20);

/// The memory that a group of reads shares.
///
/// Reads that share a budget wait for each other, so one consumer must drain them all. A read that
/// nobody polls would keep its bytes in flight, and could hold up the others for ever.
pub(super) struct ReadBudget {
    most_in_flight: usize,
    /// One permit for each byte that may be in flight.
    in_flight: Arc<Semaphore>,
    /// The same for the dictionaries that fetched pages turn out to use. Only a budget for reading
    /// ahead has these permits, and it refuses a read in place of making it wait.
    ahead_dictionaries: Option<Arc<Semaphore>>,
    budget: Box<dyn Budget>,
}

/// Returns the bytes that a scan may have in flight: an eighth of the pool's limit, within
/// [`IN_FLIGHT_BYTES`].
pub(super) fn most_in_flight(pool: &dyn MemoryPool) -> usize {
    match pool.memory_limit() {
        MemoryLimit::Finite(limit) => (limit / 8).clamp(IN_FLIGHT_BYTES.0, IN_FLIGHT_BYTES.1),
        MemoryLimit::Infinite | MemoryLimit::Unknown => IN_FLIGHT_BYTES.1,
    }
}

impl ReadBudget {
    pub fn new(most_in_flight: usize, budget: Box<dyn Budget>) -> Arc<Self> {
        Arc::new(Self {
            in_flight: Arc::new(Semaphore::new(most_in_flight)),
            most_in_flight,
            ahead_dictionaries: None,
            budget,
        })
    }

    /// Creates a second budget of the same size, for blocks that are read ahead.
    pub fn for_reading_ahead(&self) -> Arc<Self> {
        Arc::new(Self {
            in_flight: Arc::new(Semaphore::new(self.most_in_flight)),
            most_in_flight: self.most_in_flight,
            ahead_dictionaries: Some(Arc::new(Semaphore::new(self.most_in_flight))),
            budget: self.budget.fork(),
        })
    }

    /// Creates a budget that bounds the bytes in flight but reserves nothing. Its pages are outside
    /// the memory pool, as those of DataFusion's own scan are.
    pub fn unreserved(most_in_flight: usize) -> Arc<Self> {
        Self::new(most_in_flight, Box::new(Unlimited))
    }

    /// Waits until `bytes` more may be in flight, and returns the permit that counts them. A read
    /// that is larger than the bound takes all permits, and so goes alone. Only a budget for
    /// reading ahead fails, with `ResourcesExhausted`.
    pub async fn acquire_in_flight(&self, bytes: u64) -> Result<OwnedSemaphorePermit> {
        if self.ahead_dictionaries.is_some() {
            return self.acquire_now(&self.in_flight, bytes);
        }
        let permit = (self.in_flight.clone()).acquire_many_owned(self.permits(bytes));
        permit
            .await
            .map_err(|error| internal_datafusion_err!("{error}"))
    }

    /// Counts `bytes` of dictionaries that a read was not known to need when it got its permit. Only
    /// a block that is read ahead keeps them for long, so only its budget counts them, and may fail.
    pub fn acquire_dictionaries(&self, bytes: u64) -> Result<Option<OwnedSemaphorePermit>> {
        let permits = self.ahead_dictionaries.as_ref();
        permits.map(|all| self.acquire_now(all, bytes)).transpose()
    }

    fn acquire_now(&self, all: &Arc<Semaphore>, bytes: u64) -> Result<OwnedSemaphorePermit> {
        let permit = all.clone().try_acquire_many_owned(self.permits(bytes));
        permit.map_err(|_| resources_datafusion_err!("too much has been read ahead"))
    }

    fn permits(&self, bytes: u64) -> u32 {
        bytes.min(self.most_in_flight as u64) as u32
    }

    /// Reserves `bytes` in the memory pool until the result is dropped. Returns `None` if the pool
    /// cannot spare them, in which case the read goes on without a reservation.
    pub fn reserve_transient(&self, bytes: u64) -> Option<TransientReservation> {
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
        for (limit, reads) in [(1 << 20, 2), (256 << 20, 4), (usize::MAX, 14)] {
            let read_budget = ReadBudget::unreserved(most_in_flight(&GreedyMemoryPool::new(limit)));
            let turns =
                std::iter::from_fn(|| read_budget.acquire_in_flight(8 << 20).now_or_never());
            assert_eq!(Vec::from_iter(turns).len(), reads);
            assert!(
                read_budget
                    .acquire_in_flight(u64::MAX)
                    .now_or_never()
                    .is_some_and(|permit| permit.is_ok())
            );
        }
    }

    #[test]
    fn reading_ahead_is_refused_at_once_and_holds_up_no_other_read() {
        let usual = ReadBudget::unreserved(100);
        let ahead = usual.for_reading_ahead();
        let acquire = |budget: &ReadBudget| budget.acquire_in_flight(60).now_or_never().unwrap();
        let held = acquire(&ahead).unwrap();
        assert!(acquire(&ahead).is_err() && acquire(&usual).is_ok());
        drop(held);
        assert!(acquire(&ahead).is_ok());
        let _held = ahead.acquire_dictionaries(60).unwrap();
        assert!(ahead.acquire_dictionaries(60).is_err() && acquire(&ahead).is_ok());
    }
}
