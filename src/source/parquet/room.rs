//! The memory of the pages that a query has fetched or is decoding.
//!
//! A read cannot spill, and a query that fits should not fail for the sake of its pages. So they
//! take at most a quarter of a limited pool, and fetching slows down to stay within that. They also
//! leave its last half to the operators. A read that finds no room goes on unreserved, as any does
//! in DataFusion's own scan.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Bytes fetched from object storage and not yet decoded, for a small pool and for a large one.
const IN_FLIGHT: (usize, usize) = (16 << 20, 128 << 20);

pub(super) struct Room {
    pool: Arc<dyn MemoryPool>,
    /// No page is reserved that would fill the pool beyond this.
    brim: usize,
    share: Arc<Share>,
    most_in_flight: usize,
    in_flight: Arc<Semaphore>,
}

struct Share {
    reservation: MemoryReservation,
    /// What may yet be reserved.
    left: AtomicUsize,
}

/// Reserved until it is dropped.
pub(super) struct Held {
    share: Arc<Share>,
    bytes: usize,
}

impl Room {
    pub fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        let (share, brim) = match pool.memory_limit() {
            MemoryLimit::Finite(limit) => (limit / 4, limit / 2),
            MemoryLimit::Infinite => (usize::MAX, usize::MAX),
            // It may have a limit all the same, which the pages would use up.
            MemoryLimit::Unknown => (usize::MAX, 0),
        };
        // The other half is for dictionaries, and for pages once they are unpacked.
        let most_in_flight = (share / 2).clamp(IN_FLIGHT.0, IN_FLIGHT.1);
        Self {
            pool: pool.clone(),
            brim,
            share: Arc::new(Share {
                reservation: MemoryConsumer::new("skyline pages").register(pool),
                left: AtomicUsize::new(share),
            }),
            in_flight: Arc::new(Semaphore::new(most_in_flight)),
            most_in_flight,
        }
    }

    /// How many bytes of fetched dictionaries are worth keeping for later reads.
    pub fn for_dictionaries(&self) -> usize {
        self.most_in_flight / 2
    }

    /// Waits until so many more bytes may be in flight. One read may exceed the bound alone.
    pub async fn turn(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let permits = bytes.min(self.most_in_flight as u64) as u32;
        (self.in_flight.clone().acquire_many_owned(permits).await).ok()
    }

    /// `None` if the pool, or the pages' share of it, has no room.
    pub fn hold(&self, bytes: u64) -> Option<Held> {
        let (share, bytes) = (self.share.clone(), usize::try_from(bytes).ok()?);
        if self.pool.reserved().saturating_add(bytes) > self.brim {
            return None;
        }
        let take = |left: usize| left.checked_sub(bytes);
        share.left.fetch_update(Relaxed, Relaxed, take).ok()?;
        if share.reservation.try_grow(bytes).is_err() {
            share.left.fetch_add(bytes, Relaxed);
            return None;
        }
        Some(Held { share, bytes })
    }

    /// The same bytes, reserved for as long as anyone has a part of them.
    pub fn keep(&self, bytes: Bytes) -> Bytes {
        let _held = self.hold(bytes.len() as u64);
        Bytes::from_owner(Kept { bytes, _held })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.share.reservation.shrink(self.bytes);
        self.share.left.fetch_add(self.bytes, Relaxed);
    }
}

struct Kept {
    bytes: Bytes,
    _held: Option<Held>,
}

impl AsRef<[u8]> for Kept {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::GreedyMemoryPool;
    use futures::FutureExt;

    use super::*;

    fn room(limit: usize) -> (Room, Arc<dyn MemoryPool>) {
        let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(limit));
        (Room::new(&pool), pool)
    }

    #[test]
    fn pages_take_a_quarter_of_the_pool_at_most_and_give_it_back() {
        let (room, pool) = room(4000);
        let (held, kept) = (room.hold(600), room.keep(vec![7; 400].into()).slice(..1));
        assert!(room.hold(1).is_none() && room.hold(u64::MAX).is_none());
        assert_eq!(pool.reserved(), 1000);
        drop(held);
        assert_eq!((pool.reserved(), &kept[..]), (400, &[7][..]));
        drop(kept);

        let other = MemoryConsumer::new("other").register(&pool);
        other.try_grow(1500).unwrap();
        assert!(room.hold(501).is_none() && room.hold(500).is_some());
        other.free();
        assert!(room.hold(1000).is_some());
        assert_eq!(pool.reserved(), 0);
    }

    #[test]
    fn a_small_pool_has_less_in_flight_and_any_one_read_may_go() {
        for (limit, reads) in [(1 << 20, 2), (256 << 20, 4), (usize::MAX, 16)] {
            let (room, _) = room(limit);
            let turns = std::iter::from_fn(|| room.turn(8 << 20).now_or_never());
            assert_eq!(Vec::from_iter(turns).len(), reads);
            assert!(room.turn(u64::MAX).now_or_never().flatten().is_some());
        }
    }
}
