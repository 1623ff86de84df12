//! The deadline of a query with `WITHIN`: the moment at which sampling must stop, so that the work
//! that follows it still fits in the time budget.
//!
//! ```text
//! 0                                  must stop           budget
//! |------------- sampling -------------->|<-- reserve -->|
//!                                         final merge, late columns
//! ```
//!
//! `pace.rs` estimates the reserve as the run goes on.

use std::pin::pin;
use std::task::Poll;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// The seconds by which a run that has no rows yet may overrun its budget. An empty answer would be
/// of no use.
const GRACE: f64 = 0.2;

/// The source of time for a [`Deadline`]. Tests supply a simulated clock.
pub trait Clock: Send + Sync {
    /// Returns the seconds since the operator started.
    fn seconds(&self) -> f64;

    /// Returns a future that completes a moment from now. It wakes a waiting run to check the time.
    fn tick(&self) -> BoxFuture<'static, ()>;
}

/// The time budget of one run, less the time that the run needs to return its answer.
pub struct Deadline {
    clock: Box<dyn Clock>,
    /// The time budget in seconds, which is infinite for a query without `WITHIN`.
    seconds: f64,
    state: Mutex<DeadlineState>,
    /// The most rows that the query will return, which limits the time needed for late columns.
    pub(super) most_rows: usize,
}

struct DeadlineState {
    /// The seconds that returning the answer would take. Until the run has rows this is `-GRACE`,
    /// which extends the budget.
    reserve: f64,
    /// Whether the deadline has ever been found to be reached.
    is_reached: bool,
}

impl Deadline {
    /// Creates a deadline at `seconds` on `clock`, for a query that returns at most `most_rows`
    /// rows. Infinite `seconds` mean no deadline.
    pub fn new(clock: Box<dyn Clock>, seconds: f64, most_rows: usize) -> Self {
        let state = DeadlineState {
            reserve: -GRACE,
            is_reached: false,
        };
        Self {
            clock,
            seconds,
            state: Mutex::new(state),
            most_rows,
        }
    }

    /// Returns whether the run has a time budget at all.
    pub(super) fn is_set(&self) -> bool {
        self.seconds.is_finite()
    }

    pub(super) fn now(&self) -> f64 {
        self.clock.seconds()
    }

    /// Returns the seconds until sampling must stop, which are negative once that moment has
    /// passed.
    pub(super) fn left(&self) -> f64 {
        self.seconds - self.state.lock().reserve - self.now()
    }

    /// Returns whether sampling must stop.
    ///
    /// Once true, the result stays true even if the reserve shrinks. A round that was cut short has
    /// taken blocks out of the unread rows without reading them, so no later draw would be fair.
    pub(super) fn is_reached(&self) -> bool {
        let is_late = self.left() <= 0.0;
        let mut state = self.state.lock();
        state.is_reached |= is_late;
        state.is_reached
    }

    /// Records that the run has rows, and that returning them would take `seconds`.
    pub(super) fn reserve(&self, seconds: f64) {
        self.state.lock().reserve = seconds;
    }

    /// Returns whether the run has rows, as recorded by a call to [`Self::reserve`].
    pub(super) fn has_rows(&self) -> bool {
        self.state.lock().reserve >= 0.0
    }

    /// Runs `work` and returns its result. If the work is still waiting when the deadline is
    /// reached, drops it and returns `None`.
    pub async fn race<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.race_until(work, || self.is_reached()).await
    }

    /// Does what [`Self::race`] does, but gives `work` only the first `share` of the time budget.
    pub(super) async fn race_for<T>(&self, share: f64, work: impl Future<Output = T>) -> Option<T> {
        self.race_until(work, || self.now() >= share * self.seconds)
            .await
    }

    async fn race_until<T>(
        &self,
        work: impl Future<Output = T>,
        is_late: impl Fn() -> bool,
    ) -> Option<T> {
        if !self.is_set() {
            return Some(work.await);
        }
        let (mut work, mut tick) = (pin!(work), self.clock.tick());
        let poll = futures::future::poll_fn(|context| {
            if let Poll::Ready(done) = work.poll_unpin(context) {
                return Poll::Ready(Some(done));
            }
            // Keep one tick pending, so that this task wakes up even if the work never does.
            while tick.poll_unpin(context).is_ready() {
                tick = self.clock.tick();
            }
            match is_late() {
                true => Poll::Ready(None),
                false => Poll::Pending,
            }
        });
        poll.await
    }
}
