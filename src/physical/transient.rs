//! Reserves the memory that an operator has for a short while, such as the pages that it reads.
//!
//! That cannot spill, and a skyline that fits should not fail for its sake. So loans take at most a
//! quarter of a limited pool, leave its last half alone, and are written off once the skyline needs
//! their room.

use std::sync::Arc;

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;

use skyline_core::dominance::TransientReservation;

pub(super) struct TransientMemory {
    pool: Arc<dyn MemoryPool>,
    reservation: MemoryReservation,
    /// How often they were written off. Its lock also guards the reservation.
    write_offs: Mutex<u64>,
}

struct Lent {
    loans: Arc<TransientMemory>,
    bytes: usize,
    write_offs: u64,
}

impl TransientMemory {
    pub fn new(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            reservation: MemoryConsumer::new("skyline pages").register(pool),
            write_offs: Mutex::new(0),
        })
    }

    pub fn reserve_transient(self: &Arc<Self>, bytes: usize) -> Option<TransientReservation> {
        let limit = match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) => limit,
            // A corrupt footer may claim any size, and the pool's sum must not wrap.
            MemoryLimit::Infinite => usize::MAX,
            // It may have a limit all the same, which loans would use up.
            MemoryLimit::Unknown => return None,
        };
        let write_offs = self.write_offs.lock();
        if self.reservation.size().saturating_add(bytes) > limit / 4
            || self.pool.reserved().saturating_add(bytes) > limit / 2
        {
            return None;
        }
        self.reservation.try_grow(bytes).ok()?;
        Some(Box::new(Lent {
            loans: self.clone(),
            bytes,
            write_offs: *write_offs,
        }))
    }

    /// Gives all back to the pool, and lends nothing while `claim` runs.
    pub fn give_way<T>(&self, claim: impl FnOnce() -> T) -> T {
        let mut write_offs = self.write_offs.lock();
        *write_offs += 1;
        self.reservation.free();
        claim()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let write_offs = self.loans.write_offs.lock();
        if *write_offs == self.write_offs {
            self.loans.reservation.shrink(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::{GreedyMemoryPool, UnboundedMemoryPool};

    use super::*;

    #[test]
    fn loans_take_a_quarter_of_the_pool_at_most_and_give_way() {
        let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(4000));
        let (loans, skyline) = (
            TransientMemory::new(&pool),
            MemoryConsumer::new("").register(&pool),
        );
        let (first, second) = (loans.reserve_transient(600), loans.reserve_transient(400));
        assert!(
            loans.reserve_transient(1).is_none() && loans.reserve_transient(usize::MAX).is_none()
        );
        assert_eq!(pool.reserved(), 1000);
        drop(first);
        assert_eq!(pool.reserved(), 400);

        assert!(skyline.try_resize(4000).is_err());
        loans.give_way(|| skyline.try_resize(4000)).unwrap();
        skyline.resize(1500);
        assert!(loans.reserve_transient(501).is_none());
        let third = loans.reserve_transient(500);
        drop(second);
        assert_eq!(pool.reserved(), 2000);
        drop((third, skyline));
        assert_eq!(pool.reserved(), 0);
    }

    #[test]
    fn no_loan_can_overflow_a_pool_without_a_limit() {
        let pool: Arc<dyn MemoryPool> = Arc::new(UnboundedMemoryPool::default());
        let loans = TransientMemory::new(&pool);
        assert!(
            loans.reserve_transient(usize::MAX / 2).is_none()
                && loans.reserve_transient(1 << 30).is_some()
        );
    }
}
