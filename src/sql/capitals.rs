//! Lets `cost` find a column named `Cost`, throughout a SELECT that has a skyline clause.
//!
//! SQL folds an unquoted name to lower case, while the columns of a file keep their capitals.
//! Before the SELECT is planned, this module rewrites such a name to the quoted spelling of the
//! column or alias that it must mean. Only a name that is unquoted and would otherwise be an error
//! is respelled, so no valid statement changes its meaning.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use datafusion::common::{DFSchema, DataFusionError, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, OrderBy, Query, Select, SelectItem, VisitMut, VisitorMut,
};

use super::marker::Marker;

/// Respells the names in `select`, in its `order_by` and in the criteria of its `marker`. `input`
/// is the schema of the SELECT's `FROM`.
///
/// Fails if a name could mean several columns or aliases that differ only in case.
pub(super) fn respell(
    select: &mut Select,
    order_by: &mut Option<OrderBy>,
    marker: &mut Marker,
    input: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<()> {
    let aliases = select.projection.iter().filter_map(|item| match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(context.normalize_ident(alias.clone())),
        _ => None,
    });
    let aliases: BTreeSet<_> = aliases.collect();
    let mut respeller = Respeller {
        context,
        input,
        aliases: BTreeSet::new(),
        respelled: BTreeSet::new(),
        depth: 0,
    };

    // The select list, `WHERE` and `WINDOW` see only the input's columns, and no aliases.
    respeller.respell(&mut select.projection)?;
    respeller.respell(&mut select.selection)?;
    respeller.respell(&mut select.named_window)?;
    respeller.respell_replaced(&mut select.projection)?;

    // `GROUP BY`, `HAVING` and criteria that are expressions prefer a column to an alias. So an
    // alias is no candidate if its name was just found to mean a column, as `cost` means `Cost` in
    // `SELECT min(cost) AS cost`.
    respeller.aliases = &aliases - &respeller.respelled;
    respeller.respell(&mut select.group_by)?;
    respeller.respell(&mut select.having)?;
    let criteria = marker.criteria.iter_mut().map(|(criterion, _)| criterion);
    let (bare, others): (Vec<_>, _) = criteria.partition(|c| matches!(c, Expr::Identifier(_)));
    others
        .into_iter()
        .try_for_each(|criterion| respeller.respell(criterion))?;

    // `DISTINCT ON`, `ORDER BY` and criteria that are bare names prefer an alias to a column.
    respeller.aliases = aliases;
    respeller.respell(&mut select.distinct)?;
    respeller.respell(order_by)?;
    bare.into_iter()
        .try_for_each(|criterion| respeller.respell(criterion))
}

/// A visitor that respells the names in one part of a SELECT at a time.
struct Respeller<'a> {
    context: &'a mut dyn RelationPlannerContext,
    input: &'a DFSchema,
    /// The aliases of the select list that the part being visited may refer to.
    aliases: BTreeSet<String>,
    /// The names that have been respelled so far, in their folded form.
    respelled: BTreeSet<String>,
    /// How many subqueries and lambdas the visit is inside. Their names have a scope of their own,
    /// and are left alone.
    depth: usize,
}

impl Respeller<'_> {
    fn respell(&mut self, part: &mut impl VisitMut) -> Result<()> {
        part.visit(self).break_value().map_or(Ok(()), Err)
    }

    /// Respells the column in each `* REPLACE (... AS cost)`. DataFusion silently skips a
    /// replacement unless a column has exactly that spelling.
    fn respell_replaced(&self, items: &mut [SelectItem]) -> Result<()> {
        for item in items {
            let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item
            else {
                continue;
            };
            for replaced in options
                .opt_replace
                .iter_mut()
                .flat_map(|all| &mut all.items)
            {
                let candidates = self.candidates(None, &replaced.column_name);
                choose(&mut replaced.column_name, &candidates)?;
            }
        }
        Ok(())
    }

    /// Respells `expr` if it is a name that resolves only when case is ignored.
    fn respell_column(&mut self, expr: &mut Expr) -> Result<()> {
        let Some((table, name)) = column_name(expr) else {
            return Ok(());
        };
        let folded = self.context.normalize_ident(name.clone());
        let candidates = self.candidates(table, name);
        if candidates.is_empty() || candidates.contains(&folded) {
            return Ok(());
        }
        // The name may be the exact name of a column in an outer query.
        if self.context.sql_to_expr(expr.clone(), self.input).is_ok() {
            return Ok(());
        }
        self.respelled.insert(folded);
        column_name(expr).map_or(Ok(()), |(_, name)| choose(name, &candidates))
    }

    /// Returns the names of the columns and visible aliases that equal `name` when case is ignored.
    /// A `table` limits them to that table's columns. A quoted name has no candidates.
    fn candidates(&self, table: Option<&Ident>, name: &Ident) -> BTreeSet<String> {
        let table = table.map(|table| self.context.normalize_ident(table.clone()));
        let columns = self.input.iter().filter(|(qualifier, _)| {
            table.is_none() || qualifier.map(|q| q.table()) == table.as_deref()
        });
        let aliases = self.aliases.iter().filter(|_| table.is_none());
        let names = columns.map(|(_, field)| field.name()).chain(aliases);
        let wanted = name.value.to_lowercase();
        let is_meant =
            |other: &&String| name.quote_style.is_none() && other.to_lowercase() == wanted;
        names.filter(is_meant).cloned().collect()
    }
}

/// Returns the table and the name in `expr`, if the expression could be a column.
fn column_name(expr: &mut Expr) -> Option<(Option<&Ident>, &mut Ident)> {
    match expr {
        Expr::Identifier(name) => Some((None, name)),
        Expr::CompoundIdentifier(parts) => match parts.as_mut_slice() {
            [.., table, name] => Some((Some(table), name)),
            _ => None,
        },
        _ => None,
    }
}

/// Replaces `name` with the quoted candidate that is spelled as the user wrote it, or else with the
/// only candidate. Without candidates, the name is left for DataFusion to report.
fn choose(name: &mut Ident, candidates: &BTreeSet<String>) -> Result<()> {
    let chosen = match (candidates.get(&name.value), candidates.first()) {
        (Some(as_written), _) => as_written,
        (None, Some(only)) if candidates.len() == 1 => only,
        (None, None) => return Ok(()),
        (None, Some(_)) => {
            let quoted: Vec<_> = candidates.iter().map(|one| format!("\"{one}\"")).collect();
            return plan_err!(
                "{name} could mean {}. Write the one you mean, in double quotes",
                quoted.join(" or ")
            );
        }
    };
    *name = Ident::with_quote_and_span('"', name.span, chosen);
    Ok(())
}

impl VisitorMut for Respeller<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        self.depth += usize::from(matches!(expr, Expr::Lambda(_)));
        if self.depth == 0
            && let Err(error) = self.respell_column(expr)
        {
            return ControlFlow::Break(error);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        self.depth -= usize::from(matches!(expr, Expr::Lambda(_)));
        ControlFlow::Continue(())
    }
}
