//! Accepts the usual spellings of statements about the session, where DataFusion refuses them.
//!
//! | Statement | Means |
//! |---|---|
//! | `CREATE TEMPORARY VIEW`, `CREATE TEMPORARY TABLE` | The same without `TEMPORARY`, since neither outlives the session anyway |
//! | `CREATE VIEW IF NOT EXISTS` | Nothing if the name is taken, and else `CREATE VIEW` |
//! | `SET TIME ZONE 'UTC'` | `SET TIME ZONE = 'UTC'` |
//! | `SET TIME ZONE DEFAULT`, `SET TIME ZONE LOCAL` | `RESET TIME ZONE` |
//! | `SHOW FUNCTIONS` | DataFusion's list, sorted, and with a description of `skyline_report` |

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, col, lit, when};
use datafusion::sql::parser::{ResetStatement, Statement};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, Set, ShowStatementFilter, Value};

/// Returns the plan of `statement` if this module makes it. Otherwise it respells the statement
/// where needed, and leaves the planning to the caller.
pub(super) async fn plan(
    state: &SessionState,
    statement: &mut Statement,
) -> Result<Option<LogicalPlan>> {
    let Statement::Statement(inner) = statement else {
        return Ok(None);
    };
    match inner.as_mut() {
        ast::Statement::CreateTable(table) => table.temporary = false,
        ast::Statement::CreateView(view) => {
            view.temporary = false;
            if std::mem::take(&mut view.if_not_exists) && exists(&view.name, state).await? {
                return LogicalPlanBuilder::empty(false).build().map(Some);
            }
        }
        ast::Statement::Set(set) => {
            if let Some(zone) = chosen_zone(set) {
                *statement = set_time_zone(zone);
            }
        }
        ast::Statement::ShowFunctions { filter } => {
            // DataFusion pastes the pattern into a query as it is.
            if let Some(ShowStatementFilter::Like(pattern)) = filter {
                *pattern = pattern.replace('\'', "''");
            }
            let functions = state.statement_to_plan(statement.clone()).await?;
            return with_report_function(functions).map(Some);
        }
        _ => {}
    }
    Ok(None)
}

/// Returns whether a table or a view is registered as `name`.
async fn exists(name: &ObjectName, state: &SessionState) -> Result<bool> {
    let normalizes = state.config_options().sql_parser.enable_ident_normalization;
    let name = object_name_to_table_reference(name.clone(), normalizes)?;
    let schema = state.schema_for_ref(name.clone())?;
    // `table_exist` alone may say yes for a remote catalog, and `table` alone may find a path.
    Ok(schema.table_exist(name.table()) && schema.table(name.table()).await?.is_some())
}

/// Returns the value in `SET TIME ZONE value` or `SET TIME ZONE = value`.
fn chosen_zone(set: &Set) -> Option<ast::Expr> {
    match set {
        Set::SetTimeZone {
            local: false,
            value,
        } => Some(value.clone()),
        Set::SingleAssignment {
            scope: None,
            hivevar: false,
            variable,
            values,
        } if variable.to_string().eq_ignore_ascii_case("timezone") && values.len() == 1 => {
            values.first().cloned()
        }
        _ => None,
    }
}

/// Returns the statement by which DataFusion sets the time zone to `zone`.
fn set_time_zone(mut zone: ast::Expr) -> Statement {
    let variable = ObjectName::from(Ident::new("timezone"));
    if let ast::Expr::Identifier(Ident { value, .. }) = &zone {
        if ["default", "local"].contains(&value.to_lowercase().as_str()) {
            return Statement::Reset(ResetStatement::Variable(variable));
        }
        // DataFusion would turn the word `UTC` into `utc`, which is no zone.
        zone = ast::Expr::value(Value::SingleQuotedString(value.clone()));
    }
    Statement::Statement(Box::new(ast::Statement::Set(Set::SingleAssignment {
        scope: None,
        hivevar: false,
        variable,
        values: vec![zone],
    })))
}

/// Sorts the result of `SHOW FUNCTIONS`, and fills in the row of `skyline_report`. DataFusion gives
/// a table function no way to describe itself.
fn with_report_function(functions: LogicalPlan) -> Result<LogicalPlan> {
    let name = || col("function_name");
    let mut columns = Vec::new();
    for column in functions.schema().columns() {
        let text = match column.name() {
            "description" => "Returns the report of the session's latest skyline, as one row.",
            "syntax_example" => "SELECT * FROM skyline_report()",
            _ => {
                columns.push(Expr::Column(column));
                continue;
            }
        };
        let filled = when(name().eq(lit("skyline_report")), lit(text))
            .otherwise(Expr::Column(column.clone()))?;
        columns.push(filled.alias(column.name));
    }
    LogicalPlanBuilder::from(functions)
        .project(columns)?
        .sort([name().sort(true, false)])?
        .build()
}
