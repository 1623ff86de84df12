//! Reads DataFusion's operators for joins, and turns one into a step of its scanned side.

use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};

use super::not_flat::{NotFlat, check, obstacle};
use crate::bounds::value_type;
use crate::columns::{Expr, substitute};
use crate::flat::{FlatPlan, PlanRef};
use crate::join::{Join, JoinKind, NullKeys, SideColumn, Step};

/// What DataFusion's three operators for joins have in common.
pub(super) struct JoinNode<'a> {
    pub left: &'a PlanRef,
    pub right: &'a PlanRef,
    join_type: JoinType,
    /// The pairs of equal keys, the left one first.
    on: &'a [(Expr, Expr)],
    filter: Option<&'a JoinFilter>,
    nulls: NullKeys,
    projection: Option<&'a [usize]>,
}

impl<'a> JoinNode<'a> {
    /// Returns `None` for any other plan, including a sort-merge join. A user who has asked for
    /// that one expects neither side to be held in memory.
    pub fn of(plan: &'a PlanRef) -> Option<Self> {
        let cross = |left, right| Self {
            left,
            right,
            join_type: JoinType::Inner,
            on: &[],
            filter: None,
            nulls: NullKeys::Unequal,
            projection: None,
        };
        if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            return Some(Self {
                join_type: join.join_type,
                on: join.on(),
                filter: join.filter(),
                nulls: match join.null_equality {
                    _ if join.null_aware => NullKeys::Unknown,
                    NullEquality::NullEqualsNull => NullKeys::Equal,
                    NullEquality::NullEqualsNothing => NullKeys::Unequal,
                },
                projection: join.projection.as_deref(),
                ..cross(join.left(), join.right())
            });
        }
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            return Some(Self {
                join_type: *join.join_type(),
                filter: join.filter(),
                projection: join.projection().as_deref(),
                ..cross(join.left(), join.right())
            });
        }
        plan.downcast_ref::<CrossJoinExec>()
            .map(|join| cross(join.left(), join.right()))
    }

    /// Returns the join's name in the report's notes, such as `the join on shop = id`.
    pub fn name(&self) -> String {
        let keys = self
            .on
            .iter()
            .map(|(l, r)| format!("{} = {}", fmt_sql(l.as_ref()), fmt_sql(r.as_ref())));
        let filter = self
            .filter
            .map(|filter| fmt_sql(filter.expression().as_ref()).to_string());
        match Vec::from_iter(keys.chain(filter)).join(" AND ") {
            terms if terms.is_empty() => "the cross join".into(),
            terms => format!("the join on {terms}"),
        }
    }

    /// Returns what the join makes of the rows of one side. Returns `None` if it gives rows for the
    /// other side's lack of a partner, which is unknown until this side has been read whole.
    pub fn kind_for(&self, scanned: JoinSide) -> Option<JoinKind> {
        use JoinSide::{Left, Right};
        match (self.join_type, scanned) {
            (JoinType::Inner, _) => Some(JoinKind::Inner),
            (JoinType::Left, Left) | (JoinType::Right, Right) => Some(JoinKind::Left),
            (JoinType::LeftSemi, Left) | (JoinType::RightSemi, Right) => Some(JoinKind::Semi),
            (JoinType::LeftAnti, Left) | (JoinType::RightAnti, Right) => Some(JoinKind::Anti),
            (JoinType::LeftMark, Left) | (JoinType::RightMark, Right) => Some(JoinKind::Mark),
            _ => None,
        }
    }

    /// Returns the plan of one side, and then that of the other.
    pub fn sides(&self, first: JoinSide) -> (&'a PlanRef, &'a PlanRef) {
        match first {
            JoinSide::Right => (self.right, self.left),
            _ => (self.left, self.right),
        }
    }

    /// Fails if the join has a part that only DataFusion's operator can evaluate.
    pub fn check(&self) -> Result<(), NotFlat> {
        check(self.on.iter().flat_map(|(left, right)| [left, right]))?;
        check(self.filter.map(JoinFilter::expression))?;
        for (left, right) in self.on {
            let (left, right) = (
                left.data_type(&self.left.schema())?,
                right.data_type(&self.right.schema())?,
            );
            if value_type(&left) != value_type(&right) || value_type(&left).is_nested() {
                return obstacle(format!("{} has keys of type {left}", self.name()));
            }
        }
        match self.nulls == NullKeys::Unknown && self.filter.is_some() {
            true => obstacle(format!("{} is a correlated NOT IN", self.name())),
            false => Ok(()),
        }
    }

    /// Adds the join to an arm of its `scanned` side. The other side is input number `input`.
    pub fn apply(
        &self,
        mut arm: FlatPlan,
        scanned: JoinSide,
        kind: JoinKind,
        input: usize,
    ) -> Result<FlatPlan> {
        let held = SideColumn::all(input, &self.sides(scanned).1.schema());
        let pairs = self.on.iter().cloned();
        let pairs = pairs.map(|(l, r)| {
            if scanned == JoinSide::Left {
                (l, r)
            } else {
                (r, l)
            }
        });
        let (keys, side_keys): (Vec<_>, _) = pairs.unzip();
        // The filter has a schema of its own, whose columns come from both sides.
        let condition = self.filter.map(|filter| {
            substitute(filter.expression().clone(), |column| {
                let origin = &filter.column_indices()[column.index()];
                let columns = if origin.side == scanned {
                    &arm.columns
                } else {
                    &held
                };
                columns[origin.index].clone()
            })
        });
        let join = Join {
            keys: keys
                .iter()
                .map(|key| arm.inline(key))
                .collect::<Result<_>>()?,
            condition: condition.transpose()?,
            nulls: self.nulls,
            name: self.name(),
            input,
            kind,
            side_keys,
        };
        arm.steps.push(Step::Join(join));
        match (kind, scanned) {
            (JoinKind::Inner | JoinKind::Left, JoinSide::Left) => arm.columns.extend(held),
            (JoinKind::Inner | JoinKind::Left, _) => drop(arm.columns.splice(..0, held)),
            (JoinKind::Mark, _) => arm.columns.push(SideColumn::mark(input)),
            (JoinKind::Semi | JoinKind::Anti, _) => {}
        }
        Ok(arm.select(self.projection))
    }
}
