//! The criteria of a skyline query, which define when one row is better than another.

use std::fmt;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::tolerance::Tolerance;

/// How the values of one criterion are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub enum Direction {
    /// Smaller values are better.
    Min,
    /// Larger values are better.
    Max,
    /// No value is better. A row competes only with rows that have the same value.
    Diff,
    /// Smaller values are better, but only between rows that tie on the earlier links of a `THEN`
    /// chain.
    ThenMin,
    /// Larger values are better, but only between rows that tie on the earlier links of a `THEN`
    /// chain.
    ThenMax,
    /// Smaller values are better, but values in one box of the tolerance tie.
    MinWithin(Tolerance),
    /// Larger values are better, but values in one box of the tolerance tie.
    MaxWithin(Tolerance),
}

impl Direction {
    /// Returns the direction whose [`keyword`](Self::keyword) is `word`, ignoring case.
    pub fn parse(word: &str) -> Option<Self> {
        [
            Self::Min,
            Self::Max,
            Self::Diff,
            Self::ThenMin,
            Self::ThenMax,
        ]
        .into_iter()
        .find(|direction| word.eq_ignore_ascii_case(direction.keyword()))
    }

    /// Returns the direction as SQL spells it, such as `MIN` or `THEN MAX`.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Min | Self::MinWithin(_) => "MIN",
            Self::Max | Self::MaxWithin(_) => "MAX",
            Self::Diff => "DIFF",
            Self::ThenMin => "THEN MIN",
            Self::ThenMax => "THEN MAX",
        }
    }

    /// Returns whether this direction marks a later link of a `THEN` chain.
    pub fn breaks_ties(self) -> bool {
        matches!(self, Self::ThenMin | Self::ThenMax)
    }

    /// Returns the criterion's tolerance, if it has one.
    pub fn tolerance(self) -> Option<Tolerance> {
        match self {
            Self::MinWithin(tolerance) | Self::MaxWithin(tolerance) => Some(tolerance),
            _ => None,
        }
    }

    /// Returns plain `MIN`, `MAX` or `DIFF`: this direction without its `THEN`, and without any
    /// tolerance.
    pub fn without_then(self) -> Self {
        match self {
            Self::ThenMin | Self::MinWithin(_) => Self::Min,
            Self::ThenMax | Self::MaxWithin(_) => Self::Max,
            other => other,
        }
    }

    /// Formats criteria as the clause writes them, such as `stars MAX THEN rating MAX, price MIN`.
    pub fn list<T: fmt::Display>(criteria: impl IntoIterator<Item = (T, Self)>) -> String {
        Self::list_with(criteria.into_iter().map(|(c, d)| (c, d, d.tolerance())))
    }

    /// Works like [`Self::list`], for criteria whose tolerances are given beside their directions.
    pub fn list_with<T: fmt::Display, U: fmt::Display>(
        criteria: impl IntoIterator<Item = (T, Self, Option<U>)>,
    ) -> String {
        let mut list = String::new();
        for (criterion, direction, tolerance) in criteria {
            let joint = match direction.breaks_ties() {
                _ if list.is_empty() => "",
                true => " THEN ",
                false => ", ",
            };
            list += &format!("{joint}{criterion} {}", direction.without_then());
            list.extend(tolerance.map(|tolerance| format!(" TOLERANCE {tolerance}")));
        }
        list
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.keyword())
    }
}

/// One column that rows are compared on. Each link of a `THEN` chain is a `Criterion` of its own.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Criterion {
    /// The index of the column in the batch.
    pub column: usize,
    /// How the column's values are compared.
    pub direction: Direction,
}

/// The partial order on the rows of a batch, and how many of its top layers to keep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The criteria, of which there must be at least one. The links of a chain follow each other.
    pub criteria: Vec<Criterion>,
    /// Whether to keep only one of each set of rows that are equal on all criteria. With a
    /// tolerance this must be set, and the row that is kept of each box is its best.
    pub distinct: bool,
    /// The number of layers to keep: 1 keeps the skyline, 2 also the skyline of the remaining rows,
    /// and so on.
    pub layers: u32,
}

impl Order {
    /// Returns the column of `batch` for each criterion, in the order of the criteria.
    pub fn values(&self, batch: &RecordBatch) -> Vec<ArrayRef> {
        let column = |criterion: &Criterion| batch.column(criterion.column).clone();
        self.criteria.iter().map(column).collect()
    }

    /// Returns the direction of each criterion.
    pub fn directions(&self) -> Vec<Direction> {
        self.criteria.iter().map(|c| c.direction).collect()
    }

    /// Returns whether any criterion has a tolerance.
    pub fn has_tolerance(&self) -> bool {
        (self.criteria.iter()).any(|c| c.direction.tolerance().is_some())
    }

    /// Returns whether any criterion is `DIFF`.
    pub fn has_groups(&self) -> bool {
        self.criteria.iter().any(|c| c.direction == Direction::Diff)
    }
}

/// Returns whether values of `data_type` can be a criterion.
pub fn is_comparable(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => is_comparable(values),
        Null | Boolean | Utf8 | LargeUtf8 | Utf8View => true,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => true,
        other => other.is_numeric() || other.is_temporal(),
    }
}
