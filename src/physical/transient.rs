//! Reserves the memory that an operator holds for a short while, such as the pages that it reads.
//!
//! The pool should see that memory, but the memory cannot spill, and a skyline that fits should not
//! fail for its sake. So a *transient reservation* is optional, and follows three rules:
//!
//! 1. An operator's transient reservations together take at most a quarter of the pool's limit.
//! 2. None is granted that would leave the pool more than half full.
//! 3. All of them are released at once if the operator's skyline needs their memory.
//!
//! A refusal or a release changes only the pool's accounts: the pages are read, and stay in use,
//! all the same. With a pool of 4,000 bytes:
//!
//! ```text
//! event                          transient   skyline
//! A reserves 600, B 400               1000         0
//! 1 more is refused                   1000         0   rule 1: a quarter is 1,000
//! A is dropped                         400         0
//! the skyline grows to 4,000             0      4000   rule 3: B is released, but lives on
//! the skyline shrinks to 1,500           0      1500
//! 501 are refused                        0      1500   rule 2: half is 2,000
//! C reserves 500                       500      1500
//! B is dropped                         500      1500   B's bytes were given back before
//! ```
//!
//! Each release starts a new *generation*. The invariant is that the bytes reserved from the pool
//! are the sum of the live reservations of the current generation. So every byte goes back exactly
//! once: at the release or at the drop, whichever comes first.

use std::sync::Arc;

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;

use skyline_core::dominance::TransientReservation;

/// All the transient reservations of one partition of an operator.
pub(super) struct TransientMemory {
    pool: Arc<dyn MemoryPool>,
    /// The pool's one reservation for all of them, which the pool lists as `skyline pages`.
    reservation: MemoryReservation,
    /// The number of releases so far. Its lock also guards every change to `reservation`.
    generation: Mutex<u64>,
}

/// One transient reservation, which gives its bytes back when dropped, unless a release already
/// has.
struct TransientGuard {
    memory: Arc<TransientMemory>,
    bytes: usize,
    /// The generation in which the bytes were reserved.
    generation: u64,
}

impl TransientMemory {
    pub fn new(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            reservation: MemoryConsumer::new("skyline pages").register(pool),
            generation: Mutex::new(0),
        })
    }

    /// Reserves `bytes` until the result is dropped. Returns `None` if the module's rules or the
    /// pool refuse.
    pub fn reserve_transient(self: &Arc<Self>, bytes: usize) -> Option<TransientReservation> {
        let limit = match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) => limit,
            // The rules apply even without a limit, since a corrupt footer may claim any size, and
            // the pool's sum must not wrap.
            MemoryLimit::Infinite => usize::MAX,
            // The pool may have a limit all the same, which transient reservations would use up.
            MemoryLimit::Unknown => return None,
        };
        let generation = self.generation.lock();
        if self.reservation.size().saturating_add(bytes) > limit / 4
            || self.pool.reserved().saturating_add(bytes) > limit / 2
        {
            return None;
        }
        self.reservation.try_grow(bytes).ok()?;
        Some(Box::new(TransientGuard {
            memory: self.clone(),
            bytes,
            generation: *generation,
        }))
    }

    /// Gives all transient memory back to the pool, and then runs `claim`. No new transient
    /// reservation is granted until `claim` returns, so none can take the freed memory first.
    pub fn release_for<T>(&self, claim: impl FnOnce() -> T) -> T {
        let mut generation = self.generation.lock();
        *generation += 1;
        self.reservation.free();
        claim()
    }
}

impl Drop for TransientGuard {
    fn drop(&mut self) {
        let generation = self.memory.generation.lock();
        if *generation == self.generation {
            self.memory.reservation.shrink(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::{GreedyMemoryPool, UnboundedMemoryPool};

    use super::*;

    #[test]
    fn transient_memory_takes_a_quarter_of_the_pool_at_most_and_is_released() {
        let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(4000));
        let (memory, skyline) = (
            TransientMemory::new(&pool),
            MemoryConsumer::new("").register(&pool),
        );
        let (first, second) = (memory.reserve_transient(600), memory.reserve_transient(400));
        assert!(
            memory.reserve_transient(1).is_none() && memory.reserve_transient(usize::MAX).is_none()
        );
        assert_eq!(pool.reserved(), 1000);
        drop(first);
        assert_eq!(pool.reserved(), 400);

        assert!(skyline.try_resize(4000).is_err());
        memory.release_for(|| skyline.try_resize(4000)).unwrap();
        skyline.resize(1500);
        assert!(memory.reserve_transient(501).is_none());
        let third = memory.reserve_transient(500);
        drop(second);
        assert_eq!(pool.reserved(), 2000);
        drop((third, skyline));
        assert_eq!(pool.reserved(), 0);
    }

    #[test]
    fn no_transient_reservation_can_overflow_a_pool_without_a_limit() {
        let pool: Arc<dyn MemoryPool> = Arc::new(UnboundedMemoryPool::default());
        let memory = TransientMemory::new(&pool);
        assert!(
            memory.reserve_transient(usize::MAX / 2).is_none()
                && memory.reserve_transient(1 << 30).is_some()
        );
    }
}
