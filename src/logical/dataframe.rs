//! The `DataFrame` API: the exact, approximate and sampled forms of the clause, as methods that add
//! the skyline node to a frame's plan.

use std::collections::BTreeMap;
use std::time::Duration;

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::{ClauseForm, SkylineNode, SkylineTerms, WithinUnit, typed_tolerance};
use skyline_core::dominance::Direction;

/// The criteria and options of a skyline, for the methods of [`SkylineDataFrameExt`].
///
/// ```
/// use datafusion::prelude::col;
/// use datafusion_skyline::Criteria;
///
/// // OF price MIN, rating MAX, city DIFF PICK 3
/// let criteria = Criteria::new().min(col("price")).max(col("rating")).diff(col("city")).pick(3);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Criteria {
    criteria: Vec<(Expr, Direction)>,
    /// The tolerances, by the number of criteria that had been added when each was.
    tolerances: BTreeMap<usize, Expr>,
    distinct: bool,
    pick: Option<u64>,
    within: Option<Duration>,
    per_group: bool,
}

impl Criteria {
    /// Creates an empty list of criteria. A skyline needs at least one.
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

    /// Adds `THEN expr MIN`: where the previous criterion ties, a smaller `expr` is better.
    pub fn then_min(self, expr: Expr) -> Self {
        self.with(expr, Direction::ThenMin)
    }

    /// Adds `THEN expr MAX`: where the previous criterion ties, a larger `expr` is better.
    pub fn then_max(self, expr: Expr) -> Self {
        self.with(expr, Direction::ThenMax)
    }

    /// Adds `expr DIFF`: rows compete only with rows that are equal on `expr`.
    pub fn diff(self, expr: Expr) -> Self {
        self.with(expr, Direction::Diff)
    }

    /// Adds `TOLERANCE width` to the criterion that was added last, which must be a
    /// [`min`](Self::min) or a [`max`](Self::max). The width is a constant number, or an interval
    /// for a date or a time.
    pub fn tolerance(mut self, width: Expr) -> Self {
        self.tolerances.insert(self.criteria.len(), width);
        self
    }

    /// Keeps one of each set of rows that are equal on all criteria, in place of all of them.
    pub fn distinct(mut self) -> Self {
        self.distinct = true;
        self
    }

    /// Adds `PICK k`: keeps the `rows` rows of the answer that together beat or equal the most
    /// input rows, in each `DIFF` group.
    pub fn pick(mut self, rows: u64) -> Self {
        self.pick = Some(rows);
        self
    }

    /// Adds `WITHIN`: makes [`approx_skyline`](SkylineDataFrameExt::approx_skyline) stop after
    /// `time`. The other methods refuse it. The Tokio runtime must have its timer enabled.
    pub fn within(mut self, time: Duration) -> Self {
        self.within = Some(time);
        self
    }

    /// Adds `PER GROUP`: makes [`approx_skyline`](SkylineDataFrameExt::approx_skyline) return rows
    /// of every [`diff`](Self::diff) group, and bound the error of each group by its `epsilon`. The
    /// other methods refuse it.
    pub fn per_group(mut self) -> Self {
        self.per_group = true;
        self
    }

    fn with(mut self, expr: Expr, direction: Direction) -> Self {
        self.criteria.push((expr, direction));
        self
    }

    /// Puts a skyline node of this `form` on top of `frame`. `exprs` are the form's parameters.
    fn apply(
        self,
        frame: DataFrame,
        mut form: ClauseForm,
        mut exprs: Vec<Expr>,
    ) -> Result<DataFrame> {
        if self.per_group && form != ClauseForm::Approx {
            return plan_err!("only a skyline with epsilon and delta takes a guarantee per group");
        }
        if let Some(time) = self.within {
            if form != ClauseForm::Approx {
                return plan_err!("only a skyline with epsilon and delta takes a time budget");
            }
            form = ClauseForm::Within(WithinUnit::Seconds);
            exprs.push(lit(time.as_secs_f64()));
        }
        exprs.extend(self.pick.map(lit));

        let (state, input) = frame.into_parts();
        let (criteria, directions): (Vec<_>, _) = self.criteria.into_iter().unzip();
        let criteria = normalize_cols(criteria, &input)?;
        // Asking for the type makes an invalid criterion fail here, and not when the frame runs.
        let types = criteria.iter().map(|c| c.get_type(input.schema()));
        let (types, mut tolerant) = (types.collect::<Result<Vec<_>>>()?, Vec::new());
        for (count, width) in self.tolerances {
            let Some(criterion) = count.checked_sub(1) else {
                return plan_err!("a tolerance must follow the criterion that it is for");
            };
            exprs.push(typed_tolerance(width, &types[criterion])?);
            tolerant.push(criterion);
        }
        exprs.extend(criteria);
        let terms = SkylineTerms {
            tolerant,
            picks: self.pick.is_some(),
            per_group: self.per_group,
            ..SkylineTerms::new(form, directions, self.distinct)
        };
        let node = SkylineNode::try_new(terms, exprs, input)?;
        Ok(DataFrame::new(state, node.into_plan()))
    }
}

/// Adds skylines to a [`DataFrame`] whose session has the plugin installed.
pub trait SkylineDataFrameExt {
    /// Keeps the rows that no other row dominates, as `SKYLINE OF` does.
    fn skyline(self, criteria: Criteria) -> Result<DataFrame>;

    /// Keeps rows that cover all but a share `epsilon` of the input, with probability at least 1 −
    /// `delta`, as `APPROX SKYLINE ε δ OF` does.
    fn approx_skyline(self, epsilon: f64, delta: f64, criteria: Criteria) -> Result<DataFrame>;

    /// Keeps the skyline of `rows` uniformly drawn rows, as `APPROX SKYLINE SAMPLE m ROWS OF` does.
    fn sample_skyline(self, rows: u64, criteria: Criteria) -> Result<DataFrame>;
}

impl SkylineDataFrameExt for DataFrame {
    fn skyline(self, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, ClauseForm::Exact, Vec::new())
    }

    fn approx_skyline(self, epsilon: f64, delta: f64, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, ClauseForm::Approx, vec![lit(epsilon), lit(delta)])
    }

    fn sample_skyline(self, rows: u64, criteria: Criteria) -> Result<DataFrame> {
        criteria.apply(self, ClauseForm::Sample, vec![lit(rows)])
    }
}
