//! Gives the sampling algorithms the real time, computes the deadline of one run, and times it.

use std::time::Duration;

use datafusion::common::instant::Instant;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::spec::SkylineSpec;
use skyline_core::dominance::Direction;
use skyline_core::sampling::{Clock, Deadline};

/// The interval at which a run that is waiting looks at the clock again.
const TICK: Duration = Duration::from_millis(5);
/// The time that is set aside for `PICK`: a share of the time budget, and the most seconds that
/// this may come to.
const PICKING: (f64, f64) = (0.1, 0.2);

/// A [`Clock`] that counts real seconds from its start.
pub(super) struct WallClock(Instant);

impl WallClock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Returns the seconds since the start for a report, which has them to the microsecond.
    pub fn reported_seconds(&self) -> f64 {
        self.0.elapsed().as_micros() as f64 / 1e6
    }
}

impl Clock for WallClock {
    fn seconds(&self) -> f64 {
        self.0.elapsed().as_secs_f64()
    }

    fn tick(&self) -> BoxFuture<'static, ()> {
        tokio::time::sleep(TICK).boxed()
    }
}

/// Returns a deadline that is never reached.
pub(super) fn no_deadline() -> Deadline {
    Deadline::new(
        Box::new(WallClock(Instant::now())),
        f64::INFINITY,
        usize::MAX,
    )
}

/// Returns the deadline of a run that starts now. Without `WITHIN`, it is never reached.
pub(super) fn deadline(spec: &SkylineSpec) -> Deadline {
    let mut seconds = spec.seconds.unwrap_or(f64::INFINITY);
    if spec.pick.is_some() {
        seconds -= (PICKING.0 * seconds).min(PICKING.1);
    }
    // `PICK k` returns k rows of each `DIFF` group, so it bounds the answer only without groups.
    let is_grouped = spec.order.directions().contains(&Direction::Diff);
    let most_rows = spec.pick.filter(|_| !is_grouped).unwrap_or(usize::MAX);
    Deadline::new(Box::new(WallClock::start()), seconds, most_rows)
}
