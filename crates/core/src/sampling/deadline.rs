//! `WITHIN`: when a run must stop, so that all that is left to do still fits.

use std::pin::pin;
use std::task::Poll;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// A run that has no rows yet goes on for this many more seconds. Its answer would be of no use.
const GRACE: f64 = 0.2;

/// Time as a run sees it. Tests have their own.
pub trait Clock: Send + Sync {
    /// Since the operator started.
    fn seconds(&self) -> f64;

    /// Ends a moment from now.
    fn tick(&self) -> BoxFuture<'static, ()>;
}

pub struct Deadline {
    clock: Box<dyn Clock>,
    /// Infinite for a run without a budget.
    seconds: f64,
    state: Mutex<State>,
    /// No more rows than this will be returned.
    pub most_rows: usize,
}

struct State {
    /// The seconds that finishing would take.
    reserve: f64,
    is_reached: bool,
}

impl Deadline {
    pub fn new(clock: Box<dyn Clock>, seconds: f64, most_rows: usize) -> Self {
        let state = State {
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

    pub fn is_set(&self) -> bool {
        self.seconds.is_finite()
    }

    pub(super) fn now(&self) -> f64 {
        self.clock.seconds()
    }

    /// The seconds until the run must stop.
    pub(super) fn left(&self) -> f64 {
        self.seconds - self.state.lock().reserve - self.now()
    }

    /// Once true, it stays true: a round that was cut short has taken blocks that it never read,
    /// so no draw after it would be fair.
    pub(super) fn is_reached(&self) -> bool {
        let is_late = self.left() <= 0.0;
        let mut state = self.state.lock();
        state.is_reached |= is_late;
        state.is_reached
    }

    /// Declares that the run has rows, and would take this long to return them.
    pub(super) fn reserve(&self, seconds: f64) {
        self.state.lock().reserve = seconds;
    }

    /// Whether the run has declared so.
    pub(super) fn has_rows(&self) -> bool {
        self.state.lock().reserve >= 0.0
    }

    /// The result of the work, or `None` if it was still waiting at the deadline.
    pub async fn race<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if !self.is_set() {
            return Some(work.await);
        }
        let (mut work, mut tick) = (pin!(work), self.clock.tick());
        let poll = futures::future::poll_fn(|context| {
            if let Poll::Ready(done) = work.poll_unpin(context) {
                return Poll::Ready(Some(done));
            }
            while tick.poll_unpin(context).is_ready() {
                tick = self.clock.tick();
            }
            match self.is_reached() {
                true => Poll::Ready(None),
                false => Poll::Pending,
            }
        });
        poll.await
    }
}
