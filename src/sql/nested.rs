//! Lets a criterion call a window function or `unnest`.
//!
//! The clause stands for a window function, which can hold neither. So the SELECT becomes a
//! subquery that also computes the criteria:
//!
//! ```text
//! SELECT a FROM t SKYLINE OF rank() OVER w
//! SELECT * EXCEPT (__c0) FROM (SELECT a, rank() OVER w AS __c0 FROM t) SKYLINE OF __c0
//! ```

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, Select, SelectItem, SetExpr, TableFactor,
    visit_expressions,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::clause::clause_arguments;
use crate::logical::Form;

pub(super) fn lift(select: &mut Select) {
    let Some(args) = select.qualify.as_mut().and_then(clause_arguments) else {
        return;
    };
    // Each criterion is followed by its direction, and comes after the form's own arguments.
    let is_named = |form: &Form| {
        args.first()
            .is_some_and(|arg| arg.to_string() == format!("'{}'", form.name()))
    };
    let form = [Form::Approx, Form::Sample].into_iter().find(is_named);
    let criteria = args
        .iter_mut()
        .skip(2 + form.map_or(0, Form::parameters))
        .step_by(2);
    let criteria = criteria.filter_map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(criterion)) => Some(criterion),
        _ => None,
    });
    let criteria: Vec<_> = criteria.collect();
    if !criteria.iter().any(|criterion| cannot_be_nested(criterion)) {
        return;
    }
    let names: Vec<_> = (0..criteria.len()).map(|k| format!("__c{k}")).collect();
    let outer = format!("SELECT * EXCEPT ({}) FROM (SELECT 1)", names.join(", "));
    let parser = Parser::new(&GenericDialect).try_with_sql(&outer);
    let Ok(mut outer) = parser.and_then(|mut parser| parser.parse_select()) else {
        return;
    };
    for (criterion, name) in criteria.into_iter().zip(names) {
        let alias = Ident::new(name);
        let expr = std::mem::replace(criterion, Expr::Identifier(alias.clone()));
        select
            .projection
            .push(SelectItem::ExprWithAlias { expr, alias });
    }
    outer.qualify = select.qualify.take();
    outer.distinct = select.distinct.take();
    outer.into = select.into.take();
    let inner = std::mem::replace(select, outer);
    if let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation {
        *subquery.body = SetExpr::Select(Box::new(inner));
    }
}

fn cannot_be_nested(criterion: &Expr) -> bool {
    let look = |expr: &Expr| match expr {
        Expr::Function(call)
            if call.over.is_some() || call.name.to_string().eq_ignore_ascii_case("unnest") =>
        {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(criterion, look).is_break()
}
