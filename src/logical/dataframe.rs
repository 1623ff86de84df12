//! The three forms of the clause as methods of a `DataFrame`.

use datafusion::common::Result;
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::node::{Form, Node, Terms};
use crate::dominance::Direction;

/// What follows `OF` in the clause: `Criteria::new().min(col("price")).max(col("rating"))`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Criteria {
    criteria: Vec<(Expr, Direction)>,
    distinct: bool,
}

impl Criteria {
    /// No criteria yet. A skyline needs at least one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a criterion on which smaller is better.
    pub fn min(self, expr: Expr) -> Self {
        self.with(expr, Direction::Min)
    }

    /// Adds a criterion on which larger is better.
    pub fn max(self, expr: Expr) -> Self {
        self.with(expr, Direction::Max)
    }

    /// Lets rows compete only with rows that are equal on this expression.
    pub fn diff(self, expr: Expr) -> Self {
        self.with(expr, Direction::Diff)
    }

    /// Keeps one of each set of rows that are equal on all criteria, in place of all of them.
    pub fn distinct(mut self) -> Self {
        self.distinct = true;
        self
    }

    fn with(mut self, expr: Expr, direction: Direction) -> Self {
        self.criteria.push((expr, direction));
        self
    }

    fn apply(self, frame: DataFrame, form: Form, mut exprs: Vec<Expr>) -> Result<DataFrame> {
        let (state, input) = frame.into_parts();
        let (criteria, directions): (Vec<_>, _) = self.criteria.into_iter().unzip();
        for criterion in normalize_cols(criteria, &input)? {
            criterion.get_type(input.schema())?;
            exprs.push(criterion);
        }
        let node = Node::try_new(Terms::new(form, directions, self.distinct), exprs, input)?;
        Ok(DataFrame::new(state, node.into_plan()))
    }
}

/// Skylines of a [`DataFrame`] whose session has the plugin installed.
pub trait SkylineDataFrameExt {
    /// `SKYLINE OF`: the rows that no other row dominates.
    fn skyline(self, criteria: Criteria) -> Result<DataFrame>;

    /// `APPROX SKYLINE ε δ OF`: rows that cover all but a share `epsilon` of the input, with
    /// probability at least 1 − `delta`.
    fn approx_skyline(self, epsilon: f64, delta: f64, criteria: Criteria) -> Result<DataFrame>;

    /// `APPROX SKYLINE SAMPLE m ROWS OF`: the skyline of that many uniformly drawn rows.
    fn sample_skyline(self, rows: u64, criteria: Criteria) -> Result<DataFrame>;
}

impl SkylineDataFrameExt for DataFrame {
    fn skyline(self, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, Form::Exact, Vec::new())
    }

    fn approx_skyline(self, epsilon: f64, delta: f64, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, Form::Approx, vec![lit(epsilon), lit(delta)])
    }

    fn sample_skyline(self, rows: u64, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, Form::Sample, vec![lit(rows)])
    }
}
