//! Reads one of DataFusion's joins as a test of dominance, or finds that it is none.
//!
//! The join's equalities become groups. Its filter must consist of `AND`, `OR` and inequalities
//! between a value of one side and a value of the other, and is multiplied out into alternatives:
//!
//! ```text
//! s.a <= t.a AND s.b <= t.b AND (s.a <> t.a OR s.b < t.b)
//!
//! s.a <  t.a AND s.b <= t.b      from the half of <> that is <
//! s.a <= t.a AND s.a >  t.a ...  from its other half, and dropped since it never holds
//! s.a <= t.a AND s.b <  t.b
//! ```
//!
//! These two alternatives spell out dominance, so they are then joined into one.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::logical_expr::{ColumnarValue, Operator, Volatility, create_udf};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_common::physical_expr::{fmt_sql, is_volatile};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};

use super::{ExprRef, PlanRef};
use crate::logical::check_criteria_count;
use skyline_core::dominance::{Alternative, Condition, Direction, is_comparable};
use skyline_scan::value_type;

/// The most alternatives that a filter is multiplied out into.
const MOST_ALTERNATIVES: usize = 256;

/// What a join makes of an outer row. `EXPLAIN` shows the names of the variants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum JoinKind {
    /// The row is kept if it has a partner.
    Semi,
    /// The row is kept if it has none.
    Anti,
    /// The row is kept, with a further column that says whether it has one.
    Mark,
}

/// A join whose condition a front can decide.
#[derive(Debug)]
pub(super) struct DominanceJoin {
    pub kind: JoinKind,
    pub condition: Condition,
    /// The number of `DIFF` pairs, which come first.
    pub groups: usize,
    /// The inner side, with one key for each criterion of its skyline.
    pub inner: Side,
    /// The inner key of each pair. Two pairs share one if only their outer values differ.
    pub inner_key_of_pair: Vec<usize>,
    /// The outer side, with one key for each pair.
    pub outer: Side,
    /// The criteria of the inner side's skyline, for `EXPLAIN`.
    pub criteria: String,
}

/// One side of a join, as DataFusion planned it.
#[derive(Debug)]
pub(super) struct Side {
    pub plan: PlanRef,
    /// The compared values, as expressions on `plan` that a skyline orders as SQL does.
    pub keys: Vec<ExprRef>,
    pub directions: Vec<Direction>,
}

/// A value of the inner side, and the value of the outer side that it is compared with.
type Operands = (ExprRef, ExprRef);

/// One inequality of a filter.
#[derive(Clone)]
struct Inequality {
    operands: Operands,
    /// `MIN` if the inner value must be the smaller one, and else `MAX`.
    direction: Direction,
    is_strict: bool,
    /// Whether only a `<>` asks for this inequality. A skyline would then have to keep every row.
    is_half: bool,
}

impl DominanceJoin {
    /// Reads `plan`, which must not be optimized yet. Returns `None` unless it qualifies.
    pub fn of(plan: &PlanRef) -> Result<Option<Self>> {
        let (join_type, on, filter, nulls) = if let Some(join) = plan.downcast_ref::<HashJoinExec>()
            && !join.null_aware
            && join.projection.is_none()
        {
            (join.join_type, join.on(), join.filter(), join.null_equality)
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
            && join.projection().is_none()
        {
            let nulls = NullEquality::NullEqualsNothing;
            (*join.join_type(), &[][..], join.filter(), nulls)
        } else {
            return Ok(None);
        };
        let (kind, inner_side) = match join_type {
            JoinType::LeftSemi => (JoinKind::Semi, JoinSide::Right),
            JoinType::LeftAnti => (JoinKind::Anti, JoinSide::Right),
            JoinType::LeftMark => (JoinKind::Mark, JoinSide::Right),
            JoinType::RightSemi => (JoinKind::Semi, JoinSide::Left),
            JoinType::RightAnti => (JoinKind::Anti, JoinSide::Left),
            _ => return Ok(None),
        };
        let alternatives = filter.and_then(|filter| {
            let reader = FilterReader { filter, inner_side };
            reader.alternatives(filter.expression())
        });
        let alternatives = alternatives.into_iter().flatten().filter_map(simplified);
        let alternatives = Vec::from_iter(alternatives);
        if alternatives.is_empty() || alternatives.iter().flatten().any(|part| part.is_half) {
            return Ok(None);
        }

        let groups = on.iter().cloned().map(|keys| inner_first(inner_side, keys));
        let mut pairs = Vec::from_iter(groups.map(|operands| (operands, Direction::Diff)));
        let mut numbered = |inequalities: Vec<Inequality>| {
            let number =
                |i: Inequality| (index_in(&mut pairs, (i.operands, i.direction)), i.is_strict);
            let groups = (0..on.len()).map(|pair| (pair, false));
            let mut pairs = Vec::from_iter(groups.chain(inequalities.into_iter().map(number)));
            pairs.sort_unstable();
            let must_differ = false;
            Alternative { pairs, must_differ }
        };
        let alternatives = Vec::from_iter(alternatives.into_iter().map(&mut numbered));
        let condition = Condition {
            directions: pairs.iter().map(|pair| pair.1).collect(),
            nulls_are_equal: nulls == NullEquality::NullEqualsNull,
            alternatives: joined(alternatives, on.len(), pairs.len()),
        };

        let children = plan.children();
        let (inner, outer) = inner_first(inner_side, (children[0], children[1]));
        for ((inner_value, outer_value), _) in &pairs {
            let inner_type = inner_value.data_type(&inner.schema())?;
            let outer_type = outer_value.data_type(&outer.schema())?;
            if value_type(&inner_type) != value_type(&outer_type)
                || ![&inner_type, &outer_type].into_iter().all(has_known_order)
                || [inner_value, outer_value].into_iter().any(is_volatile)
            {
                return Ok(None);
            }
        }
        if check_criteria_count(pairs.len()).is_err() {
            return Ok(None);
        }
        let mut criteria = Vec::new();
        let inner_values =
            (pairs.iter()).map(|((inner, _), direction)| (inner.clone(), *direction));
        let inner_key_of_pair = inner_values
            .map(|key| index_in(&mut criteria, key))
            .collect();
        let outer_values = (pairs.into_iter()).map(|((_, outer), direction)| (outer, direction));
        Ok(Some(Self {
            kind,
            condition,
            groups: on.len(),
            criteria: Direction::list(criteria.iter().map(|c| (fmt_sql(c.0.as_ref()), c.1))),
            inner: Side::new(inner, criteria)?,
            inner_key_of_pair,
            outer: Side::new(outer, outer_values.collect())?,
        }))
    }
}

impl Side {
    fn new(plan: &PlanRef, values: Vec<(ExprRef, Direction)>) -> Result<Self> {
        let (values, directions): (Vec<_>, _) = values.into_iter().unzip();
        let keys = values.into_iter().map(|value| key(value, &plan.schema()));
        Ok(Self {
            keys: keys.collect::<Result<_>>()?,
            plan: plan.clone(),
            directions,
        })
    }
}

/// Returns the value of each of `keys` in the rows of `batch`.
pub(super) fn evaluate(keys: &[ExprRef], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let values = |key: &ExprRef| key.evaluate(batch)?.into_array(batch.num_rows());
    keys.iter().map(values).collect()
}

/// Reads the filter of a join, whose columns are numbered in a schema of its own.
struct FilterReader<'a> {
    filter: &'a JoinFilter,
    inner_side: JoinSide,
}

impl FilterReader<'_> {
    /// Returns `expr` as an `OR` of `AND`s of inequalities, or `None` if it has anything else.
    fn alternatives(&self, expr: &ExprRef) -> Option<Vec<Vec<Inequality>>> {
        let binary = expr.downcast_ref::<BinaryExpr>()?;
        let (left, right) = (binary.left(), binary.right());
        if !binary.op().is_logic_operator() {
            return self.comparison(left, *binary.op(), right);
        }
        let (left, right) = (self.alternatives(left)?, self.alternatives(right)?);
        let with_each =
            |one: &Vec<_>| Vec::from_iter(right.iter().map(|other| [&one[..], other].concat()));
        let all = match binary.op() {
            Operator::Or => [&left[..], &right].concat(),
            _ => left.iter().flat_map(with_each).collect(),
        };
        (all.len() <= MOST_ALTERNATIVES).then_some(all)
    }

    fn comparison(
        &self,
        left: &ExprRef,
        operator: Operator,
        right: &ExprRef,
    ) -> Option<Vec<Vec<Inequality>>> {
        use Direction::{Max, Min};
        let ((left_side, left), (right_side, right)) = (self.operand(left)?, self.operand(right)?);
        let (operands, operator) = match left_side == self.inner_side {
            _ if left_side == right_side => return None,
            true => ((left, right), operator),
            false => ((right, left), operator.swap()?),
        };
        let directions: &[Direction] = match operator {
            Operator::Lt | Operator::LtEq => &[Min],
            Operator::Gt | Operator::GtEq => &[Max],
            Operator::NotEq => &[Min, Max],
            _ => return None,
        };
        let inequality = |&direction| Inequality {
            operands: operands.clone(),
            direction,
            is_strict: !matches!(operator, Operator::LtEq | Operator::GtEq),
            is_half: operator == Operator::NotEq,
        };
        Some(directions.iter().map(|d| vec![inequality(d)]).collect())
    }

    /// Returns the side whose columns `expr` uses, and `expr` on that side's plan. Returns `None`
    /// if it uses both sides, or neither.
    fn operand(&self, expr: &ExprRef) -> Option<(JoinSide, ExprRef)> {
        let origin = |column: &Column| &self.filter.column_indices()[column.index()];
        let columns = collect_columns(expr);
        let side = origin(columns.iter().next()?).side;
        if columns.iter().any(|column| origin(column).side != side) {
            return None;
        }
        let moved = expr.clone().transform_up(|part| {
            let column = part.downcast_ref::<Column>();
            let moved = column.map(|column| Column::new(column.name(), origin(column).index));
            Ok(moved.map_or(Transformed::no(part), |c| {
                Transformed::yes(Arc::new(c) as ExprRef)
            }))
        });
        Some((side, moved.data().ok()?))
    }
}

/// Merges the inequalities that compare the same values in the same direction. Returns `None` if
/// two of them contradict each other.
fn simplified(inequalities: Vec<Inequality>) -> Option<Vec<Inequality>> {
    let mut merged: Vec<Inequality> = Vec::new();
    for next in inequalities {
        let mut is_new = true;
        for known in merged.iter_mut().filter(|k| k.operands == next.operands) {
            if known.direction == next.direction {
                known.is_strict |= next.is_strict;
                known.is_half &= next.is_half;
                is_new = false;
            } else if known.is_strict || next.is_strict {
                return None;
            }
        }
        merged.extend(is_new.then_some(next));
    }
    Some(merged)
}

/// Returns one alternative in place of all, if they say together "as good in every pair, and better
/// in one". Of the `count` pairs, the first `groups` are equalities.
fn joined(alternatives: Vec<Alternative>, groups: usize, count: usize) -> Vec<Alternative> {
    let better_in = |strict| Vec::from_iter((0..count).map(|pair| (pair, Some(pair) == strict)));
    let is_listed = |pair| {
        alternatives
            .iter()
            .any(|a| a.pairs == better_in(Some(pair)))
    };
    if alternatives.len() != count - groups || !(groups..count).all(is_listed) {
        return alternatives;
    }
    let (pairs, must_differ) = (better_in(None), true);
    vec![Alternative { pairs, must_differ }]
}

fn inner_first<T>(inner_side: JoinSide, (left, right): (T, T)) -> (T, T) {
    match inner_side {
        JoinSide::Left => (left, right),
        _ => (right, left),
    }
}

/// Returns the index of `item` in `list`, to which it is added if it is new.
fn index_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter()
        .position(|known| *known == item)
        .unwrap_or_else(|| {
            list.push(item);
            list.len() - 1
        })
}

/// Returns whether [`key`] gives values of this type the order that DataFusion's comparisons do.
///
/// DataFusion compares intervals field by field, unless a repair has replaced them by their
/// lengths. In a dictionary of floats, it tells −0.0 from 0.0.
fn has_known_order(data_type: &DataType) -> bool {
    match value_type(data_type) {
        DataType::Null | DataType::Interval(_) => false,
        floats if floats.is_floating() => {
            matches!(data_type, DataType::Float32 | DataType::Float64)
        }
        other => is_comparable(other),
    }
}

/// Returns an expression that a skyline orders as SQL orders `value`.
///
/// Only floats need one. To a skyline NaN is the worst value, while DataFusion puts it above all
/// numbers, or below them if its sign bit is set. The key also keeps a scan from skipping pages by
/// their bounds, which leave NaN out.
fn key(value: ExprRef, schema: &Schema) -> Result<ExprRef> {
    let data_type = value.data_type(schema)?;
    if !data_type.is_floating() {
        return Ok(value);
    }
    let keys = Arc::new(|args: &[ColumnarValue]| {
        let floats = ColumnarValue::values_to_arrays(args)?.swap_remove(0);
        // Below its sign, a float's bits grow with its magnitude. Both zeros get the key 0.
        let signed = |bits: i64| if bits < 0 { -(bits & i64::MAX) } else { bits };
        let keys: Int64Array = match floats.as_primitive_opt::<Float32Type>() {
            Some(narrow) => narrow.unary(|v| signed(i64::from(v.to_bits()) << 32)),
            None => (floats.as_primitive::<Float64Type>()).unary(|v| signed(v.to_bits() as i64)),
        };
        Ok(ColumnarValue::Array(Arc::new(keys)))
    });
    let (types, volatility) = (vec![data_type], Volatility::Immutable);
    let function = create_udf("float_order", types, DataType::Int64, volatility, keys);
    let call = ScalarFunctionExpr::try_new(function.into(), vec![value], schema, Arc::default())?;
    Ok(Arc::new(call))
}
