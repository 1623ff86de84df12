//! Joins the rows of a scanned table with other *sides*, which are held whole in memory.
//!
//! The algorithms know nothing of joins. To them, a joined table is a larger table with a filter.
//! If at most K rows of the side share a key, each stored row gets K *slots*. Its first partner
//! fills slot 0, its second slot 1, and so on. A slot that stays empty is a row that fails the
//! filter. With K = 2:
//!
//! ```text
//! stored row   key   partners   slots   positions
//!     0         7     a, b      a  b      0  1
//!     1         9     none      -  -
//!     2         4     c         c  -      4
//! ```
//!
//! So each row of the join has a position of its own, and a block of N stored rows yields at most
//! K · N rows, which is all that the guarantee asks for. Each further join multiplies the slots.
//!
//! | File | Job |
//! |---|---|
//! | `column.rs` | A column of a side, as an expression |
//! | `index.rs` | Finds the first row of a side that has a key |
//! | `side.rs` | A side in memory, with each key's partners in a fixed order |
//! | `lookup.rs` | Joins one batch with a side |
//! | `ranges.rs` | Rules out files and pages by a side's keys |
//!
//! # Adding a kind of join
//!
//! 1. In `flatten/joins.rs`, `JoinNode::of` recognizes DataFusion's operator, `kind_for` maps its
//!    type to a [`JoinKind`], and `apply` lays out its columns.
//! 2. Here, the methods of [`Join`] say what the kind does to a row.
//! 3. In `lookup.rs`, [`BoundJoin`] makes the joined rows.
//!
//! What a stored row yields must depend only on that row and the sides.

mod column;
mod index;
mod lookup;
mod ranges;
mod side;

use std::fmt;

use datafusion::common::Result;

pub(crate) use self::column::{JoinedSides, SideColumn, sides_used};
pub(crate) use self::lookup::BoundJoin;
pub(crate) use self::ranges::{KeyRanges, value_bounds};
pub(crate) use self::side::Side;
use crate::columns::Expr;

/// What a join makes of a scanned row and its partners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JoinKind {
    /// The row appears once for each partner.
    Inner,
    /// The row appears once for each partner, or once with NULLs if it has none.
    Left,
    /// The row appears once if it has a partner.
    Semi,
    /// The row appears once if it has no partner.
    Anti,
    /// The row appears once, with a column that says whether it has a partner.
    Mark,
}

/// How a join treats a key that is NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NullKeys {
    /// NULL matches nothing, as with `=`.
    Unequal,
    /// NULL matches NULL, as with `IS NOT DISTINCT FROM`.
    Equal,
    /// NULL may match anything, as in the anti join of `NOT IN`.
    Unknown,
}

/// One join of the scanned rows with a side.
#[derive(Clone, Debug)]
pub(crate) struct Join {
    /// The number of the side among the query's inputs.
    pub input: usize,
    pub kind: JoinKind,
    /// The keys of the scanned rows. They may use the sides of earlier joins.
    pub keys: Vec<Expr>,
    /// The keys of the side, as expressions on the side's own schema.
    pub side_keys: Vec<Expr>,
    pub nulls: NullKeys,
    /// What a pair of rows must satisfy beyond having equal keys.
    pub condition: Option<Expr>,
    /// The join as notes and `EXPLAIN` name it, such as `the join on shop = id`.
    pub name: String,
}

impl Join {
    /// Returns whether a scanned row can appear more than once.
    pub fn repeats_rows(&self) -> bool {
        match self.kind {
            JoinKind::Inner | JoinKind::Left => true,
            JoinKind::Semi | JoinKind::Anti | JoinKind::Mark => false,
        }
    }

    /// Returns whether a scanned row can fail to appear.
    pub fn drops_rows(&self) -> bool {
        match self.kind {
            JoinKind::Inner | JoinKind::Semi | JoinKind::Anti => true,
            JoinKind::Left | JoinKind::Mark => false,
        }
    }

    /// Returns whether only rows whose key occurs in the side can appear.
    pub fn needs_partner(&self) -> bool {
        match self.kind {
            JoinKind::Inner | JoinKind::Semi => true,
            JoinKind::Left | JoinKind::Anti | JoinKind::Mark => false,
        }
    }

    /// Returns whether the joined rows have columns that the scanned ones lack.
    pub fn adds_columns(&self) -> bool {
        match self.kind {
            JoinKind::Inner | JoinKind::Left | JoinKind::Mark => true,
            JoinKind::Semi | JoinKind::Anti => false,
        }
    }
}

/// One step that decoded rows go through on their way to the skyline.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    Filter(Expr),
    Join(Join),
}

impl Step {
    pub fn as_join(&self) -> Option<&Join> {
        match self {
            Self::Filter(_) => None,
            Self::Join(join) => Some(join),
        }
    }

    /// Returns the filter's predicate, or the join's condition beyond its keys.
    pub fn predicate(&self) -> Option<&Expr> {
        match self {
            Self::Filter(predicate) => Some(predicate),
            Self::Join(join) => join.condition.as_ref(),
        }
    }

    /// Returns the step's expressions on the scanned rows.
    pub fn exprs(&self) -> Vec<&Expr> {
        match self {
            Self::Filter(predicate) => vec![predicate],
            Self::Join(join) => join.keys.iter().chain(&join.condition).collect(),
        }
    }

    /// Replaces each of [`Self::exprs`].
    pub fn rewrite(&mut self, mut new: impl FnMut(Expr) -> Result<Expr>) -> Result<()> {
        let replace = |expr: &mut Expr| new(expr.clone()).map(|new| *expr = new);
        match self {
            Self::Filter(predicate) => std::iter::once(predicate).try_for_each(replace),
            Self::Join(join) => {
                (join.keys.iter_mut().chain(&mut join.condition)).try_for_each(replace)
            }
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Filter(predicate) => write!(f, "filter={predicate}"),
            Self::Join(join) => {
                let pairs = join.keys.iter().zip(&join.side_keys);
                let terms = pairs.map(|(key, side_key)| format!("{key} = {side_key}"));
                let terms = terms.chain(join.condition.iter().map(Expr::to_string));
                write!(
                    f,
                    "join={:?} on [{}]",
                    join.kind,
                    Vec::from_iter(terms).join(", ")
                )
            }
        }
    }
}
