//! The statistics of a table's pieces, and what they prove about a piece before it is read.
//!
//! A piece's *best corner* is the point made of its best value in each criterion. No row of the
//! piece is better than the corner in any criterion, so a front that beats the corner beats the
//! whole piece. `guide.rs` has an example, and acts on the results.

use arrow::array::ArrayRef;
use arrow::compute::concat;

use super::Piece;
use crate::dominance::{Direction, Front, Relation, Result, comparable_keys};

/// Statistics for a list of pieces: either the segments of a table, or pages of one segment.
#[derive(Clone)]
pub struct Summary {
    /// The pieces that are described. The other fields have one entry for each piece.
    pub pieces: Vec<Piece>,
    /// For each piece, false if statistics prove that none of its rows passes `WHERE`.
    pub may_match: Vec<bool>,
    /// The bounds of the criteria in each piece, or `None` if the table has no such bounds.
    pub corners: Option<Corners>,
    /// The corners by the `DIFF` criteria alone. They are known for the pieces whose rows are all
    /// of one group, whatever is known of the other criteria.
    pub groups: Option<Corners>,
}

/// The best and worst corners of some pieces. `best` and `worst` have an array for each criterion,
/// with a value for each piece.
#[derive(Clone)]
pub struct Corners {
    /// For each piece, whether its bounds are known. If not, its values in the arrays mean nothing.
    pub known: Vec<bool>,
    /// Bounds that no row of a piece is better than. For a `DIFF` criterion, every row of the piece
    /// has this value. For a later link of a `THEN` chain, NULL says that the bound is unknown.
    pub best: Vec<ArrayRef>,
    /// Roughly the worst values in each piece. They only guide the order of reading, and are never
    /// used to skip rows.
    pub worst: Vec<ArrayRef>,
}

impl Corners {
    /// Lays the corners of several lists of pieces end to end, if every list has them.
    fn concat<'a>(parts: impl Iterator<Item = &'a Option<Self>>) -> Result<Option<Self>> {
        let Some(parts) = parts.map(Option::as_ref).collect::<Option<Vec<&Self>>>() else {
            return Ok(None);
        };
        let joined = |arrays: fn(&Self) -> &[ArrayRef]| {
            let one = |nth: usize| {
                concat(&Vec::from_iter(
                    parts.iter().map(|part| arrays(part)[nth].as_ref()),
                ))
            };
            (0..parts[0].best.len())
                .map(one)
                .collect::<Result<Vec<_>>>()
        };
        Ok(Some(Self {
            known: parts.iter().flat_map(|part| &part.known).copied().collect(),
            best: joined(|part| &part.best)?,
            worst: joined(|part| &part.worst)?,
        }))
    }
}

impl Summary {
    /// Lays the summaries of several tables' segments end to end, and numbers the segments anew.
    /// There must be at least one summary.
    pub fn concat(tables: Vec<Self>) -> Result<Self> {
        let pieces = tables.iter().flat_map(|table| &table.pieces).enumerate();
        Ok(Self {
            pieces: pieces
                .map(|(segment, piece)| Piece {
                    segment,
                    ..piece.clone()
                })
                .collect(),
            may_match: tables
                .iter()
                .flat_map(|table| &table.may_match)
                .copied()
                .collect(),
            corners: Corners::concat(tables.iter().map(|table| &table.corners))?,
            groups: Corners::concat(tables.iter().map(|table| &table.groups))?,
        })
    }

    /// Returns, for each piece, whether its corner proves that `front` stands in `relation` to all
    /// of its rows.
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

    /// Returns whether the corner of the piece at index `piece` proves that `front` dominates all
    /// of that piece's rows.
    pub(super) fn is_dominated(&self, piece: usize, front: &Front) -> Result<bool> {
        let Some(corners) = self.corners.as_ref().filter(|c| c.known[piece]) else {
            return Ok(false);
        };
        let corner: Vec<_> = corners.best.iter().map(|c| c.slice(piece, 1)).collect();
        Ok(front.unbeaten(&corner, Relation::Dominates)?.is_empty())
    }

    /// Returns the indices of the pieces with the most promising first, or `None` if statistics
    /// cannot tell the pieces apart.
    ///
    /// In one criterion, a piece's *promise* is the share of all pieces whose worst value is no
    /// better than this piece's best value. The shares are multiplied over the criteria. For
    /// `price MIN`, pieces that span 10..30, 40..60 and 70..90 have promises of 1, 2/3 and 1/3.
    ///
    /// A criterion in which all pieces span about the same range gives each piece a share of 1, and
    /// so has no effect. Ranking the pieces by their minima would rank noise there.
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
