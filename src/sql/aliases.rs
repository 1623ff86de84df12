//! Makes a criterion that is a bare name mean the select list's alias, as in `ORDER BY`.
//!
//! `QUALIFY` prefers an input column of the same name. It would rank `SELECT -a AS a` by the
//! wrong sign, and refuse `SELECT avg(price) AS price`.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, Select, SelectItem, TableAlias, TableFactor,
    VisitMut, VisitorMut, visit_expressions,
};

use super::clause::clause_arguments;
use super::nested;

pub(super) fn resolve(statement: &mut Statement, normalizes: bool) {
    let mut resolver = Resolver(IdentNormalizer::new(normalizes));
    let ControlFlow::Continue(()) = match statement {
        Statement::Statement(statement) => statement.visit(&mut resolver),
        Statement::Explain(explain) => return resolve(&mut explain.statement, normalizes),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(&mut resolver),
            CopyToSource::Relation(_) => return,
        },
        _ => return,
    };
}

struct Resolver(IdentNormalizer);

impl Resolver {
    fn aliased<'a>(&self, items: &'a [SelectItem], expr: &Expr) -> Option<&'a Expr> {
        let Expr::Identifier(name) = expr else {
            return None;
        };
        let name = self.0.normalize(name.clone());
        items.iter().find_map(|item| match item {
            SelectItem::ExprWithAlias { expr, alias } => {
                (self.0.normalize(alias.clone()) == name).then_some(expr)
            }
            _ => None,
        })
    }
}

impl VisitorMut for Resolver {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        let Some(args) = select.qualify.as_mut().and_then(clause_arguments) else {
            return ControlFlow::Continue(());
        };
        let mut uses_alias_names = false;
        for arg in args {
            if let FunctionArg::Unnamed(FunctionArgExpr::Expr(criterion)) = arg
                && let Some(aliased) = self.aliased(&select.projection, criterion)
            {
                *criterion = aliased.clone();
                let look = |part: &Expr| match self.aliased(&select.projection, part) {
                    Some(_) => ControlFlow::Break(()),
                    None => ControlFlow::Continue(()),
                };
                uses_alias_names |= visit_expressions(aliased, look).is_break();
            }
        }
        if uses_alias_names {
            name_subqueries(select);
        }
        nested::lift(select);
        ControlFlow::Continue(())
    }
}

/// DataFusion takes a column without a qualifier for the alias, and would apply that a second time.
fn name_subqueries(select: &mut Select) {
    let tables = select.from.iter_mut().flat_map(|from| {
        let joined = from.joins.iter_mut().map(|join| &mut join.relation);
        joined.chain([&mut from.relation])
    });
    for (number, table) in tables.enumerate() {
        if let TableFactor::Derived { alias, .. } | TableFactor::UNNEST { alias, .. } = table {
            alias.get_or_insert_with(|| TableAlias {
                explicit: true,
                name: Ident::new(format!("__subquery_{number}")),
                columns: Vec::new(),
                at: None,
            });
        }
    }
}
