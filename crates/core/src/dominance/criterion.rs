//! What "better" means in one query.

use std::fmt;

use serde::{Deserialize, Serialize};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub enum Direction {
    Min,
    Max,
    /// Rows compete only with rows that are equal here.
    Diff,
    /// A later link of a `THEN` chain: it breaks the ties of the links before it.
    ThenMin,
    ThenMax,
}

impl Direction {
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

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Min => "MIN",
            Self::Max => "MAX",
            Self::Diff => "DIFF",
            Self::ThenMin => "THEN MIN",
            Self::ThenMax => "THEN MAX",
        }
    }

    pub fn breaks_ties(self) -> bool {
        self != self.alone()
    }

    /// What it would be outside a chain.
    pub fn alone(self) -> Self {
        match self {
            Self::ThenMin => Self::Min,
            Self::ThenMax => Self::Max,
            other => other,
        }
    }

    /// Criteria as the clause has them, such as `stars MAX THEN rating MAX, price MIN`.
    pub fn list<T: fmt::Display>(criteria: impl IntoIterator<Item = (T, Self)>) -> String {
        let mut list = String::new();
        for (criterion, direction) in criteria {
            let joint = match direction.breaks_ties() {
                _ if list.is_empty() => "",
                true => " THEN ",
                false => ", ",
            };
            list += &format!("{joint}{criterion} {}", direction.alone());
        }
        list
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.keyword())
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Criterion {
    pub column: usize,
    pub direction: Direction,
}

/// The partial order on the rows of a batch, and how much of its top to keep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub criteria: Vec<Criterion>,
    /// Keep one of each set of rows that are equal on all criteria.
    pub distinct: bool,
    /// 1 keeps the skyline, 2 also the skyline of the rest, and so on.
    pub layers: u32,
}

impl Order {
    /// The criteria's values, in the criteria's order.
    pub fn values(&self, batch: &RecordBatch) -> Vec<ArrayRef> {
        let column = |criterion: &Criterion| batch.column(criterion.column).clone();
        self.criteria.iter().map(column).collect()
    }

    pub fn directions(&self) -> Vec<Direction> {
        self.criteria.iter().map(|c| c.direction).collect()
    }
}

/// Whether values of this type can be a criterion.
pub fn is_comparable(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => is_comparable(values),
        Null | Boolean | Utf8 | LargeUtf8 | Utf8View => true,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => true,
        // A month is neither more nor less than 30 days.
        Interval(_) => false,
        other => other.is_numeric() || other.is_temporal(),
    }
}
