//! The marker, which stands for a skyline clause in a syntax tree: a `QUALIFY` that holds nothing
//! but a call of [`NAME`].
//!
//! ```text
//! QUALIFY __skyline_clause(form, 'distinct' | 'all', 'pick' | 'all', 'per group' | 'all',
//!                          parameter, ...,
//!                          (criterion), direction, [(tolerance), 'TOLERANCE',] ...)
//! ```
//!
//! `clause.rs` writes markers, and this file reads them back. DataFusion's parser and its search
//! for table names see the marker, so the tables in a criterion's subquery are found. Its planner
//! never sees one.

use std::convert::Infallible;
use std::fmt;
use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Select, Value, VisitMut,
    VisitorMut,
};

use crate::logical::{ClauseForm, tolerance_of};
use skyline_core::dominance::Direction;

/// The function that a marker calls. No such function exists, and no message may show the name.
pub(super) const NAME: &str = "__skyline_clause";

/// The word that takes the place of a direction after the tolerance of the criterion before.
pub(super) const TOLERANCE: &str = "TOLERANCE";

/// The contents of a marker. It is displayed as the clause that it stands for.
pub(super) struct Marker {
    pub form: ClauseForm,
    pub distinct: bool,
    /// Whether the clause has `PICK k`, whose k then follows the form's parameters.
    pub picks: bool,
    pub per_group: bool,
    /// The indices of the criteria that have a tolerance, which are the last of the parameters.
    pub tolerant: Vec<usize>,
    pub parameters: Vec<Expr>,
    /// The criteria, which are empty if the clause has no `OF`.
    pub criteria: Vec<(Expr, Direction)>,
}

impl Marker {
    /// Returns the marker of `select`, or `None` if it has no `QUALIFY` or an ordinary one.
    pub fn of(select: &Select) -> Option<Self> {
        let args = match select.qualify.as_ref()? {
            Expr::Function(call) if call.name.to_string() == NAME => &call.args,
            _ => return None,
        };
        let FunctionArguments::List(list) = args else {
            return None;
        };
        let args = list.args.iter().map(|arg| match arg {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
            _ => None,
        });
        let args: Vec<_> = args.collect::<Option<_>>()?;
        let [form, quantifier, pick, scope, rest @ ..] = args.as_slice() else {
            return None;
        };

        let form = (ClauseForm::ALL.into_iter()).find(|known| text(form) == Some(known.name()))?;
        let picks = text(pick) == Some("pick");
        let (parameters, pairs) = rest.split_at_checked(form.parameters() + usize::from(picks))?;
        let mut parameters = Vec::from_iter(parameters.iter().copied().cloned());
        let (mut criteria, mut tolerant) = (Vec::new(), Vec::new());
        for pair in pairs.chunks(2) {
            let expr = without_parentheses(pair[0]).clone();
            match text(pair.get(1)?)? {
                TOLERANCE => {
                    tolerant.push(criteria.len().checked_sub(1)?);
                    parameters.push(expr);
                }
                direction => criteria.push((expr, Direction::parse(direction)?)),
            }
        }
        Some(Self {
            form,
            distinct: text(quantifier) == Some("distinct"),
            picks,
            per_group: text(scope) == Some("per group"),
            tolerant,
            parameters,
            criteria,
        })
    }
}

/// Returns the value of `expr` if it is a string literal.
fn text(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(constant) => match &constant.value {
            Value::SingleQuotedString(text) => Some(text),
            _ => None,
        },
        _ => None,
    }
}

fn without_parentheses(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

impl fmt::Display for Marker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written = |parameter: &Expr| match parameter {
            // The user did not write the cast around a placeholder: `clause.rs` added it.
            Expr::Cast { expr, .. } => expr.to_string(),
            number => number.to_string(),
        };
        let parameters: Vec<_> = self.parameters.iter().map(written).collect();
        match self.form {
            ClauseForm::Exact => write!(f, "SKYLINE")?,
            ClauseForm::Sample => write!(f, "APPROX SKYLINE SAMPLE {} ROWS", parameters[0])?,
            _ => write!(f, "APPROX SKYLINE {} {}", parameters[0], parameters[1])?,
        }
        if self.per_group {
            write!(f, " PER GROUP")?;
        }
        if let ClauseForm::Within(unit) = self.form {
            write!(f, " WITHIN {} {}", parameters[2], unit.keyword())?;
        }
        if !self.criteria.is_empty() {
            let tolerance = |index| tolerance_of(index, &self.tolerant, &self.parameters);
            let criteria = self.criteria.iter().enumerate();
            let criteria = Direction::list_with(criteria.map(|(i, c)| (&c.0, c.1, tolerance(i))));
            let distinct = if self.distinct { " DISTINCT" } else { "" };
            write!(f, " OF{distinct} {criteria}")?;
        }
        if self.picks {
            write!(f, " PICK {}", parameters[self.form.parameters()])?;
        }
        Ok(())
    }
}

/// Runs `visitor` over the SQL in `statement`, also inside DataFusion's own `EXPLAIN` and `COPY`.
pub(super) fn visit(statement: &mut Statement, visitor: &mut impl VisitorMut<Break = Infallible>) {
    let ControlFlow::Continue(()) = match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => return visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => return,
        },
        _ => return,
    };
}

/// A visitor that calls a function for each marker, inner ones first.
struct MarkerVisitor<F>(F);

impl<F: FnMut(&mut Select, Marker)> VisitorMut for MarkerVisitor<F> {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        if let Some(marker) = Marker::of(select) {
            self.0(select, marker);
        }
        ControlFlow::Continue(())
    }
}

/// Returns the statement's text with clauses in place of its markers, or `None` if it has no
/// marker. The statement is not changed, and is `&mut` only because [`visit`] needs that.
pub(super) fn as_written(statement: &mut Statement) -> Option<String> {
    let mut found = false;
    visit(
        statement,
        &mut MarkerVisitor(|_: &mut Select, _| found = true),
    );
    let mut statement = found.then(|| statement.clone())?;
    // The syntax tree cannot hold a clause. So each marker is printed as `QUALIFY <NAME> <clause>`,
    // after any `WINDOW`, and the first two words are then cut from the text.
    let spell_out = |select: &mut Select, marker: Marker| {
        select.qualify = Some(Expr::Identifier(Ident::new(format!("{NAME} {marker}"))));
        select.window_before_qualify = true;
    };
    visit(&mut statement, &mut MarkerVisitor(spell_out));
    Some(
        statement
            .to_string()
            .replace(&format!("QUALIFY {NAME} "), ""),
    )
}
