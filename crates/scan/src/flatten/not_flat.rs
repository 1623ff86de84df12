//! How flattening stops: at an obstacle, or at a real failure.

use datafusion::common::{DataFusionError, Result};

use crate::columns::Expr;
use crate::flat::{Obstacle, obstacle_in};

/// The reason why a plan was not flattened.
pub(super) enum NotFlat {
    Obstacle(Obstacle),
    /// An obstacle that names the join which it stops, so that the joins above add nothing to it.
    Join(Obstacle),
    Failure(DataFusionError),
}

impl From<DataFusionError> for NotFlat {
    fn from(error: DataFusionError) -> Self {
        Self::Failure(error)
    }
}

pub(super) fn obstacle<T>(reason: impl Into<Obstacle>) -> Result<T, NotFlat> {
    Err(NotFlat::Obstacle(reason.into()))
}

/// Fails if any of the expressions cannot be evaluated block by block.
pub(super) fn check<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Result<(), NotFlat> {
    exprs
        .into_iter()
        .find_map(obstacle_in)
        .map_or(Ok(()), obstacle)
}
