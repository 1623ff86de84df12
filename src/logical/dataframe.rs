//! The three forms of the clause as methods of a `DataFrame`.

use std::time::Duration;

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::{Form, SkylineNode, Terms, Unit};
use skyline_core::dominance::Direction;

/// What follows `OF` in the clause: `Criteria::new().min(col("price")).max(col("rating"))`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Criteria {
    criteria: Vec<(Expr, Direction)>,
    distinct: bool,
    pick: Option<u64>,
    within: Option<Duration>,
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

    /// `THEN expr MIN`: where the criterion before ties, smaller is better on this expression.
    pub fn then_min(self, expr: Expr) -> Self {
        self.with(expr, Direction::ThenMin)
    }

    /// `THEN expr MAX`: where the criterion before ties, larger is better on this expression.
    pub fn then_max(self, expr: Expr) -> Self {
        self.with(expr, Direction::ThenMax)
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

    /// `PICK k`: keeps the `rows` rows of the answer that together cover most, in each group.
    pub fn pick(mut self, rows: u64) -> Self {
        self.pick = Some(rows);
        self
    }

    /// `WITHIN`: makes [`approx_skyline`](SkylineDataFrameExt::approx_skyline) stop after this time.
    /// The runtime needs its timer enabled.
    pub fn within(mut self, time: Duration) -> Self {
        self.within = Some(time);
        self
    }

    fn with(mut self, expr: Expr, direction: Direction) -> Self {
        self.criteria.push((expr, direction));
        self
    }

    fn apply(self, frame: DataFrame, mut form: Form, mut exprs: Vec<Expr>) -> Result<DataFrame> {
        if let Some(time) = self.within {
            if form != Form::Approx {
                return plan_err!("only a skyline with epsilon and delta takes a time budget");
            }
            form = Form::Within(Unit::Seconds);
            exprs.push(lit(time.as_secs_f64()));
        }
        exprs.extend(self.pick.map(lit));

        let (state, input) = frame.into_parts();
        let (criteria, directions): (Vec<_>, _) = self.criteria.into_iter().unzip();
        for criterion in normalize_cols(criteria, &input)? {
            criterion.get_type(input.schema())?;
            exprs.push(criterion);
        }
        let terms = Terms {
            picks: self.pick.is_some(),
            ..Terms::new(form, directions, self.distinct)
        };
        let node = SkylineNode::try_new(terms, exprs, input)?;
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
