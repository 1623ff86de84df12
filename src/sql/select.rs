//! Puts the skyline node into the plan that DataFusion made of a SELECT.
//!
//! The plan is a chain of steps, each with one input. It is taken apart into three groups, and
//! stacked again with the node between them. Rows flow upward:
//!
//! ```text
//! ORDER BY, DISTINCT      ┐
//! the select list         │
//!                         │ upper    ← The node goes here if a criterion needs an unnested value,
//! (projection, unnest)*   ┘
//!                                    ← and otherwise here.
//! window functions        ┐ middle
//! HAVING                  ┘
//! GROUP BY, or else WHERE   base
//! ```
//!
//! So the node lies below the select list, where criteria can use columns that are not selected.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef, Result, internal_err, plan_err};
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, Projection, ident};

use super::hoist::{self, ColumnNamer};
use crate::compat::has_subquery;
use crate::logical::{SkylineNode, SkylineTerms, check_uncorrelated, typed_tolerance};

/// The plan of a SELECT, taken apart as in the drawing above. The steps of `middle` and `upper` are
/// in the order in which they act.
pub(super) struct SelectPlan {
    base: LogicalPlan,
    middle: Vec<LogicalPlan>,
    upper: Vec<LogicalPlan>,
    /// The index of the select list in `upper`. It is 0 unless the SELECT has an `unnest`.
    list: usize,
    /// The SELECT's output columns, one for each item of the select list.
    outputs: DFSchemaRef,
    /// What [`Self::value`] has returned for each item that a criterion names, by the item's index.
    values: HashMap<usize, Expr>,
    /// New columns that are computed below the node, and before any `unnest`.
    added_before_unnest: Vec<Expr>,
    /// New columns that are computed below the node, and after the last `unnest`.
    added_after_unnest: Vec<Expr>,
    names: ColumnNamer,
}

impl SelectPlan {
    /// Splits the plan of a SELECT into its steps.
    ///
    /// The SELECT must have a `WHERE`, whose filter keeps the search from going on into the plan of
    /// `FROM`. `has_having` tells the filter of a `HAVING` from that of the `WHERE`.
    pub fn take_apart(plan: LogicalPlan, has_having: bool) -> Result<Self> {
        use LogicalPlan::{Aggregate, Filter, Unnest, Window};
        let outputs = plan.schema().clone();
        let (mut base, mut middle, mut upper) = (plan, Vec::new(), Vec::new());
        while !matches!(base, Window(_) | Filter(_) | Aggregate(_)) {
            upper.insert(0, pop_step(&mut base)?);
        }
        while matches!(base, Window(_)) {
            middle.insert(0, pop_step(&mut base)?);
        }
        if has_having {
            middle.insert(0, pop_step(&mut base)?);
        }

        // Each level of `unnest` puts a projection and an unnest step below the select list.
        let mut list = 0;
        while matches!(upper.get(list + 1), Some(Unnest(_))) {
            list += 2;
        }
        let below_list = [&base].into_iter().chain(&middle).chain(&upper[..list]);
        Ok(Self {
            names: ColumnNamer::avoiding(below_list),
            base,
            middle,
            upper,
            list,
            outputs,
            values: HashMap::new(),
            added_before_unnest: Vec::new(),
            added_after_unnest: Vec::new(),
        })
    }

    pub fn outputs(&self) -> &DFSchemaRef {
        &self.outputs
    }

    /// Returns the index of the item that is an alias or a column called `name`, if exactly one is.
    pub fn item_named(&mut self, name: &str) -> Option<usize> {
        let items = items(&mut self.upper[self.list]).ok()?;
        // The output's name alone is not enough: DataFusion also names `CAST(a AS TEXT)` just `a`.
        let mut named = (0..self.outputs.fields().len()).filter(|&item| {
            self.outputs.field(item).name() == name
                && matches!(items[item], Expr::Alias(_) | Expr::Column(_))
        });
        named.next().filter(|_| named.next().is_none())
    }

    /// Returns an expression for the value of the select list's `item`, for use in a criterion.
    ///
    /// Usually that is a copy of the item's expression, so that the select list is still computed
    /// only for the rows of the answer. But a copy of `random()` would differ, and a subquery or an
    /// unnested value cannot be copied. Such an item becomes a new column below the node, which
    /// both the criterion and the select list use. For `SELECT random() AS x FROM t SKYLINE OF x`:
    ///
    /// ```text
    /// Projection: x
    ///   Skyline: exact of [x MIN]
    ///     Projection: t.*, random() AS x
    /// ```
    pub fn value(&mut self, item: usize) -> Result<Expr> {
        if let Some(value) = self.values.get(&item) {
            return Ok(value.clone());
        }
        let listed = items(&mut self.upper[self.list])?[item].clone().unalias();
        // An item that has no `unnest` in it is computed by the lowest step of `upper`, and only
        // passed on from there. `before_unnest` is the item's position in that step.
        let before_unnest = match (self.list, listed.try_as_col()) {
            (0, _) => Some(item),
            (_, column) => column.and_then(|c| self.upper[0].schema().maybe_index_of_column(c)),
        };
        let (step, position) = before_unnest.map_or((self.list, item), |position| (0, position));
        let output = Column::from(self.upper[step].schema().qualified_field(position));
        let place = &mut items(&mut self.upper[step])?[position];

        let mut value = place.clone().unalias_nested().data;
        if before_unnest.is_none() || value.is_volatile() || has_subquery(&value)? {
            let name = self.names.fresh(self.outputs.field(item).name());
            let computed = std::mem::replace(&mut value, ident(&name)).alias(name);
            *place = value.clone().alias_qualified(output.relation, output.name);
            match before_unnest {
                Some(_) => self.added_before_unnest.push(computed),
                None => self.added_after_unnest.push(computed),
            }
        }
        self.values.insert(item, value.clone());
        Ok(value)
    }

    /// Stacks the steps again with the skyline node among them, and returns the whole plan. The
    /// items named in `hidden`, which only the criteria needed, are dropped from the select list.
    pub fn with_skyline(
        mut self,
        terms: SkylineTerms,
        mut parameters: Vec<Expr>,
        mut criteria: Vec<Expr>,
        hidden: &[String],
    ) -> Result<LogicalPlan> {
        let mut listed = self.upper[0].expressions().into_iter();
        let uses_rows = listed.any(|item| item.any_column_refs()) || !self.middle.is_empty();
        let base = hoist::aggregates(&mut criteria, self.base.clone(), uses_rows, &mut self.names)?;
        self.added_before_unnest
            .extend(hoist::subqueries(&mut criteria, &mut self.names)?);
        let mut rows = with_columns(stacked(base, &self.middle)?, &self.added_before_unnest)?;
        self.check_grouped(&criteria, &rows)?;
        rows = hoist::windows(&mut criteria, rows, &self.middle, &mut self.names)?;

        for step in &mut self.upper[self.list..] {
            if let Ok(items) = items(step) {
                items.retain(|item| !hidden.contains(&item.qualified_name().1));
            }
        }
        // `above` is the index of the first step of `upper` that goes above the node.
        let mut above = 0;
        if !self.added_after_unnest.is_empty() {
            self.carry_through_unnest(&mut criteria)?;
            rows = with_columns(
                stacked(rows, &self.upper[..self.list])?,
                &self.added_after_unnest,
            )?;
            above = self.list;
        }

        check_uncorrelated(&criteria, &rows)?;
        let tolerances = parameters.split_off(parameters.len() - terms.tolerant.len());
        for (tolerance, &criterion) in tolerances.into_iter().zip(&terms.tolerant) {
            let criterion_type = criteria[criterion].get_type(rows.schema())?;
            parameters.push(typed_tolerance(tolerance, &criterion_type)?);
        }
        let node = SkylineNode::try_new(terms, [parameters, criteria].concat(), rows)?;
        stacked(node.into_plan(), &self.upper[above..])
    }

    /// Returns the columns that the criteria use and that must exist before any `unnest`.
    fn columns_before_unnest(&self, criteria: &[Expr]) -> Vec<Column> {
        let columns = criteria.iter().flat_map(Expr::column_refs).cloned();
        let unnested: Vec<_> = self
            .added_after_unnest
            .iter()
            .map(|added| added.qualified_name().1)
            .collect();
        let mut columns: Vec<_> = columns.filter(|c| !unnested.contains(&c.name)).collect();
        columns.sort();
        columns.dedup();
        columns
    }

    /// Refuses a criterion that uses a column which `rows` has lost by grouping.
    fn check_grouped(&self, criteria: &[Expr], rows: &LogicalPlan) -> Result<()> {
        let mut columns = self.columns_before_unnest(criteria).into_iter();
        match columns.find(|column| !rows.schema().has_column(column)) {
            Some(column) => plan_err!(
                "a skyline acts after grouping, so {column} must be in GROUP BY or inside an \
                 aggregate function to be used in a criterion"
            ),
            None => Ok(()),
        }
    }

    /// Makes the projections of the `unnest` steps pass on the columns that the criteria use, for a
    /// node that goes above those steps.
    ///
    /// Each column gets a new name on the way, since an alias in those projections may have its old
    /// one.
    fn carry_through_unnest(&mut self, criteria: &mut [Expr]) -> Result<()> {
        let columns = self.columns_before_unnest(criteria);
        let carried = columns
            .iter()
            .map(|c| Column::from_name(self.names.fresh(&c.name)));
        let carried: Vec<_> = carried.collect();
        for (column, carried) in columns.iter().zip(&carried) {
            let mut item = Expr::Column(column.clone()).alias(&carried.name);
            for step in self.upper[..self.list].iter_mut().step_by(2) {
                items(step)?.push(std::mem::replace(&mut item, ident(&carried.name)));
            }
        }
        let renamed = columns.iter().zip(&carried).collect();
        for criterion in criteria {
            *criterion = replace_col(criterion.clone(), &renamed)?;
        }
        Ok(())
    }
}

/// Takes the top step off `plan`, which becomes that step's input, and returns the step.
fn pop_step(plan: &mut LogicalPlan) -> Result<LogicalPlan> {
    let [input] = plan.inputs()[..] else {
        return internal_err!("unexpected step in a SELECT: {}", plan.display());
    };
    let input = input.clone();
    Ok(std::mem::replace(plan, input))
}

/// Puts `steps` on top of `input`, first step lowest, and recomputes their schemas.
fn stacked(input: LogicalPlan, steps: &[LogicalPlan]) -> Result<LogicalPlan> {
    steps.iter().try_fold(input, |input, step| {
        let step = step
            .clone()
            .map_children(|_| Ok(Transformed::yes(input.clone())))?;
        step.data.recompute_schema()
    })
}

/// Returns `input` with the `added` expressions as further columns.
fn with_columns(input: LogicalPlan, added: &[Expr]) -> Result<LogicalPlan> {
    if added.is_empty() {
        return Ok(input);
    }
    let columns = input.schema().columns().into_iter().map(Expr::Column);
    let columns = columns.chain(added.iter().cloned()).collect();
    Projection::try_new(columns, Arc::new(input)).map(LogicalPlan::Projection)
}

/// Returns the expressions of a step that is a projection or a `DISTINCT ON`.
fn items(step: &mut LogicalPlan) -> Result<&mut Vec<Expr>> {
    match step {
        LogicalPlan::Projection(list) => Ok(&mut list.expr),
        LogicalPlan::Distinct(Distinct::On(list)) => Ok(&mut list.select_expr),
        other => internal_err!("{} is no select list", other.display()),
    }
}
