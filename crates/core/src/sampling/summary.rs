//! What statistics say of pieces of a table, before they are read.

use arrow::array::ArrayRef;
use arrow::compute::concat;

use super::Piece;
use crate::dominance::{Direction, Front, Relation, Result, comparable_keys};

#[derive(Clone)]
pub struct Summary {
    pub pieces: Vec<Piece>,
    /// False where no row of the piece can pass `WHERE`.
    pub may_match: Vec<bool>,
    pub corners: Option<Corners>,
}

/// For each criterion, an array with a value for each piece.
#[derive(Clone)]
pub struct Corners {
    /// Where this is false, the piece's values mean nothing.
    pub known: Vec<bool>,
    /// No row of the piece is better than this. For `DIFF`, every row has this value. For a
    /// later link of a chain, NULL says that nothing is known.
    pub best: Vec<ArrayRef>,
    /// About the worst value in the piece. It guides, and proves nothing.
    pub worst: Vec<ArrayRef>,
}

impl Summary {
    /// For each piece, whether the front stands in `relation` to all of its rows.
    pub(super) fn beaten(&self, front: &Front, relation: Relation) -> Result<Vec<bool>> {
        let Some(corners) = &self.corners else {
            return Ok(vec![false; self.pieces.len()]);
        };
        let mut beaten = corners.known.clone();
        for piece in front.unbeaten(&corners.best, relation)? {
            beaten[piece as usize] = false;
        }
        Ok(beaten)
    }

    /// Whether the front dominates all rows of one piece.
    pub(super) fn is_dominated(&self, piece: usize, front: &Front) -> Result<bool> {
        let Some(corners) = self.corners.as_ref().filter(|c| c.known[piece]) else {
            return Ok(false);
        };
        let corner: Vec<_> = corners.best.iter().map(|c| c.slice(piece, 1)).collect();
        Ok(front.unbeaten(&corner, Relation::Dominates)?.is_empty())
    }

    /// The pieces with the most promising first, or `None` if statistics cannot tell them apart.
    ///
    /// A corner's promise is, multiplied over the criteria, the share of pieces that reach past
    /// it. A criterion on which all pieces span the same range then counts for nothing, where
    /// ranking their minima would rank noise.
    pub(super) fn by_promise(&self, directions: &[Direction]) -> Result<Option<Vec<usize>>> {
        let Some(corners) = &self.corners else {
            return Ok(None);
        };
        let len = self.pieces.len();
        let mut promise: Vec<f64> = corners.known.iter().map(|&known| known.into()).collect();
        for ((&direction, best), worst) in directions.iter().zip(&corners.best).zip(&corners.worst)
        {
            if direction == Direction::Diff {
                continue;
            }
            let mut keys = comparable_keys(direction, concat(&[best, worst])?)?;
            let (best, worst) = keys.split_at_mut(len);
            worst.sort_unstable();
            for (promise, best) in promise.iter_mut().zip(best) {
                *promise *= (len - worst.partition_point(|worst| worst < best)) as f64 / len as f64;
            }
        }
        if promise.iter().all(|&p| p == promise[0]) {
            return Ok(None);
        }
        let mut order: Vec<usize> = (0..len).collect();
        order.sort_by(|&a, &b| promise[b].total_cmp(&promise[a]));
        Ok(Some(order))
    }
}
