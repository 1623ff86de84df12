//! Puts the skyline node into the plan of a SELECT.
//!
//! ```text
//! ORDER BY, DISTINCT      ┐
//! the select list         │ upper     ← the node goes below the list if a criterion needs
//! (unnest, projection)*   ┘             an unnested value,
//!                                     ← and otherwise here
//! window functions        ┐ middle
//! HAVING                  ┘
//! GROUP BY, or else WHERE   base
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef, Result, internal_err, plan_err};
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection, ident};

use super::hoist::{self, Names};
use crate::compat::has_subquery;
use crate::logical::{SkylineNode, Terms, check_uncorrelated};

/// The steps are in the order in which they act.
pub(super) struct SelectPlan {
    base: LogicalPlan,
    middle: Vec<LogicalPlan>,
    upper: Vec<LogicalPlan>,
    /// Which of `upper` is the select list.
    list: usize,
    outputs: DFSchemaRef,
    /// What criteria use for the items that they name.
    values: HashMap<usize, Expr>,
    /// Columns to compute below the node: before any unnest, and after it.
    early: Vec<Expr>,
    late: Vec<Expr>,
    names: Names,
}

impl SelectPlan {
    /// The SELECT must have a `WHERE`.
    pub fn take_apart(plan: LogicalPlan, has_having: bool) -> Result<Self> {
        use LogicalPlan::{Aggregate, Filter, Unnest, Window};
        let outputs = plan.schema().clone();
        let (mut base, mut middle, mut upper) = (plan, Vec::new(), Vec::new());
        while !matches!(base, Window(_) | Filter(_) | Aggregate(_)) {
            upper.insert(0, peel(&mut base)?);
        }
        while matches!(base, Window(_)) {
            middle.insert(0, peel(&mut base)?);
        }
        if has_having {
            middle.insert(0, peel(&mut base)?);
        }

        let mut list = 0;
        while matches!(upper.get(list + 1), Some(Unnest(_))) {
            list += 2;
        }
        let below_list = [&base].into_iter().chain(&middle).chain(&upper[..list]);
        Ok(Self {
            names: Names::besides(below_list),
            base,
            middle,
            upper,
            list,
            outputs,
            values: HashMap::new(),
            early: Vec::new(),
            late: Vec::new(),
        })
    }

    pub fn outputs(&self) -> &DFSchemaRef {
        &self.outputs
    }

    /// The one item that is an alias or a column of this name.
    pub fn item_named(&mut self, name: &str) -> Option<usize> {
        let items = items(&mut self.upper[self.list]).ok()?;
        // DataFusion also names `CAST(a AS TEXT)` just `a`.
        let mut named = (0..self.outputs.fields().len()).filter(|&item| {
            self.outputs.field(item).name() == name
                && matches!(items[item], Expr::Alias(_) | Expr::Column(_))
        });
        named.next().filter(|_| named.next().is_none())
    }

    /// An item's value, for use in a criterion.
    ///
    /// Mostly it is a copy of the expression, which leaves the select list to be computed for the
    /// answer alone. Where a copy could differ or cannot be made, both use one new column.
    pub fn value(&mut self, item: usize) -> Result<Expr> {
        if let Some(value) = self.values.get(&item) {
            return Ok(value.clone());
        }
        let listed = items(&mut self.upper[self.list])?[item].clone().unalias();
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
                Some(_) => self.early.push(computed),
                None => self.late.push(computed),
            }
        }
        self.values.insert(item, value.clone());
        Ok(value)
    }

    /// The whole plan, without the items named in `hidden`.
    pub fn with_skyline(
        mut self,
        terms: Terms,
        parameters: Vec<Expr>,
        mut criteria: Vec<Expr>,
        hidden: &[String],
    ) -> Result<LogicalPlan> {
        let mut listed = self.upper[0].expressions().into_iter();
        let uses_rows = listed.any(|item| item.any_column_refs()) || !self.middle.is_empty();
        let base = hoist::aggregates(&mut criteria, self.base.clone(), uses_rows, &mut self.names)?;
        self.early
            .extend(hoist::subqueries(&mut criteria, &mut self.names)?);
        let mut rows = extended(stacked(base, &self.middle)?, &self.early)?;
        self.check_grouped(&criteria, &rows)?;
        rows = hoist::windows(&mut criteria, rows, &self.middle, &mut self.names)?;

        for step in &mut self.upper[self.list..] {
            if let Ok(items) = items(step) {
                items.retain(|item| !hidden.contains(&item.qualified_name().1));
            }
        }
        let mut above = 0;
        if !self.late.is_empty() {
            self.carry_through_unnest(&mut criteria)?;
            rows = extended(stacked(rows, &self.upper[..self.list])?, &self.late)?;
            above = self.list;
        }

        check_uncorrelated(&criteria, &rows)?;
        let node = SkylineNode::try_new(terms, [parameters, criteria].concat(), rows)?;
        stacked(node.into_plan(), &self.upper[above..])
    }

    /// The columns that the criteria use from before any unnest.
    fn early_columns(&self, criteria: &[Expr]) -> Vec<Column> {
        let columns = criteria.iter().flat_map(Expr::column_refs).cloned();
        let late: Vec<_> = self
            .late
            .iter()
            .map(|late| late.qualified_name().1)
            .collect();
        let mut columns: Vec<_> = columns.filter(|c| !late.contains(&c.name)).collect();
        columns.sort();
        columns.dedup();
        columns
    }

    fn check_grouped(&self, criteria: &[Expr], rows: &LogicalPlan) -> Result<()> {
        let mut columns = self.early_columns(criteria).into_iter();
        match columns.find(|column| !rows.schema().has_column(column)) {
            Some(column) => plan_err!(
                "a skyline acts after grouping, so {column} must be in GROUP BY or inside an \
                 aggregate function to be used in a criterion"
            ),
            None => Ok(()),
        }
    }

    /// Each column gets a new name on the way, since an alias there may have its own.
    fn carry_through_unnest(&mut self, criteria: &mut [Expr]) -> Result<()> {
        let columns = self.early_columns(criteria);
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

/// Takes the last step off a plan.
fn peel(plan: &mut LogicalPlan) -> Result<LogicalPlan> {
    let [input] = plan.inputs()[..] else {
        return internal_err!("unexpected step in a SELECT: {}", plan.display());
    };
    let input = input.clone();
    Ok(std::mem::replace(plan, input))
}

fn stacked(input: LogicalPlan, steps: &[LogicalPlan]) -> Result<LogicalPlan> {
    steps.iter().try_fold(input, |input, step| {
        let step = step
            .clone()
            .map_children(|_| Ok(Transformed::yes(input.clone())))?;
        step.data.recompute_schema()
    })
}

fn extended(input: LogicalPlan, added: &[Expr]) -> Result<LogicalPlan> {
    if added.is_empty() {
        return Ok(input);
    }
    let columns = input.schema().columns().into_iter().map(Expr::Column);
    let columns = columns.chain(added.iter().cloned()).collect();
    Projection::try_new(columns, Arc::new(input)).map(LogicalPlan::Projection)
}

fn items(step: &mut LogicalPlan) -> Result<&mut Vec<Expr>> {
    match step {
        LogicalPlan::Projection(list) => Ok(&mut list.expr),
        LogicalPlan::Distinct(Distinct::On(list)) => Ok(&mut list.select_expr),
        other => internal_err!("{} is no select list", other.display()),
    }
}
