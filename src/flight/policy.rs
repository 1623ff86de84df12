//! Decides what a client may run: queries on registered tables, and `SET`, `RESET` and `SHOW` of
//! its own `skyline.*` settings.
//!
//! Every statement goes through [`plan`], which checks each stage before it starts the next:
//!
//! 1. The text must not be too long.
//! 2. The tokens must not have too many operators.
//! 3. The syntax tree must be of an allowed kind, and name only registered tables.
//! 4. The logical plan must neither write nor read private metadata.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::logical_expr::{self, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Set};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use tonic::{Code, Status};

use super::{Result, status};
use crate::sql;

/// The most operators and keywords in a statement. The parser limits nested parentheses, but builds
/// `a + a + ...` into a tree of any depth, and the planning of that tree cannot be interrupted.
const MOST_OPERATORS: usize = 1000;
/// The tables of `information_schema` that clients may read. The others show the server's settings,
/// and the SQL that registered its tables.
const PUBLIC_METADATA: [&str; 3] = ["tables", "columns", "schemata"];

/// A statement that has passed the checks of [`plan`].
pub(super) enum PermittedStatement {
    /// The plan of a statement that only reads.
    Query(LogicalPlan),
    /// The name and new value of a `skyline.*` setting. `RESET` gives the value `default`.
    Set(String, String),
}

fn refusal() -> Status {
    Status::permission_denied(
        "this server only runs queries on its tables, and SET of skyline.seed and skyline.sampling",
    )
}

/// Parses and plans one statement of at most `most_bytes`, or fails if a client may not run it.
pub(super) async fn plan(
    sql: &str,
    state: &SessionState,
    most_bytes: usize,
) -> Result<PermittedStatement> {
    if sql.len() > most_bytes {
        return Err(status::invalid(format!(
            "the statement is too long: the limit is {most_bytes} bytes"
        )));
    }
    let options = &state.config_options().sql_parser;
    let (mut tokens, tokenized) = sql::tokenize(sql, options);
    tokenized.map_err(status::of)?;
    if tokens.iter().filter(|token| is_operator(token)).count() > MOST_OPERATORS {
        let message = format!(
            "the statement is too complex: the limit is {MOST_OPERATORS} operators and keywords"
        );
        return Err(status::invalid(message));
    }
    number_placeholders(&mut tokens)?;
    let statement = sql::parse(tokens, options).map_err(status::of)?;

    // Planning alone may open files, so the statement's kind and tables are checked first.
    let shows_own_setting = check_kind(&statement)?;
    check_tables(&statement, state)?;
    let plan = sql::plan(state, statement).await.map_err(status::of)?;
    let own = |name: &str| {
        let is_own = name.starts_with("skyline.");
        is_own.then(|| name.to_owned()).ok_or_else(refusal)
    };
    match &plan {
        LogicalPlan::Statement(logical_expr::Statement::SetVariable(set)) => Ok(
            PermittedStatement::Set(own(&set.variable)?, set.value.clone()),
        ),
        LogicalPlan::Statement(logical_expr::Statement::ResetVariable(reset)) => Ok(
            PermittedStatement::Set(own(&reset.variable)?, "default".into()),
        ),
        // `SHOW` is planned as a scan of a private table, which `only_reads` would refuse.
        _ if shows_own_setting || only_reads(&plan) => Ok(PermittedStatement::Query(plan)),
        _ => Err(refusal()),
    }
}

/// Returns whether `token` counts towards [`MOST_OPERATORS`]. Names, literals and the punctuation
/// of lists do not, so that a long `IN` list or select list is accepted.
fn is_operator(token: &TokenWithSpan) -> bool {
    use Token::*;
    match &token.token {
        Word(word) => !matches!(word.keyword, Keyword::NoKeyword | Keyword::AS),
        Whitespace(_) | Number(..) | SingleQuotedString(_) | Placeholder(_) => false,
        Comma | Period | LParen | RParen | RBracket => false,
        _ => true,
    }
}

/// Rewrites JDBC's `?` placeholders as the `$1`, `$2` and so on that DataFusion expects. Fails if
/// the statement mixes the two styles.
fn number_placeholders(tokens: &mut [TokenWithSpan]) -> Result<()> {
    let names = tokens
        .iter_mut()
        .filter_map(|token| match &mut token.token {
            Token::Placeholder(name) => Some(name),
            _ => None,
        });
    let (anonymous, numbered): (Vec<_>, Vec<_>) = names.partition(|name| *name == "?");
    if let (Some(_), Some(name)) = (anonymous.first(), numbered.first()) {
        return Err(status::invalid(format!(
            "the statement has both ? and {name}: write all parameters in one way"
        )));
    }
    for (number, name) in (1..).zip(anonymous) {
        *name = format!("${number}");
    }
    Ok(())
}

/// Fails unless a client may run this kind of statement. Returns whether the statement is
/// `SHOW skyline.seed` or `SHOW skyline.sampling`.
fn check_kind(statement: &Statement) -> Result<bool> {
    use ast::Statement::{ExplainTable, Query, ShowColumns, ShowTables, ShowVariable};
    match statement {
        Statement::Explain(explain) => check_kind(&explain.statement).map(|_| false),
        Statement::Reset(_) => Ok(false),
        Statement::Statement(statement) => match statement.as_ref() {
            Query(_) | ShowTables { .. } | ShowColumns { .. } | ExplainTable { .. } => Ok(false),
            ast::Statement::Set(Set::SingleAssignment { .. }) => Ok(false),
            ShowVariable { variable } => match variable.as_slice() {
                [prefix, key]
                    if prefix.value == "skyline"
                        && ["seed", "sampling"].contains(&key.value.as_str()) =>
                {
                    Ok(true)
                }
                _ => Err(refusal()),
            },
            _ => Err(refusal()),
        },
        _ => Err(refusal()),
    }
}

/// Fails if the statement names anything but registered tables and table functions.
///
/// A session may resolve any name as a path, so this asks `table_exist`, which knows only the
/// registered tables.
fn check_tables(statement: &Statement, state: &SessionState) -> Result<()> {
    for name in state
        .resolve_table_references(statement)
        .map_err(status::of)?
    {
        let is_registered = state
            .schema_for_ref(name.clone())
            .is_ok_and(|schema| schema.table_exist(name.table()));
        if !is_registered && !state.table_functions().contains_key(name.table()) {
            let message = format!("this server has no table {name}, and reads no paths or URLs");
            return Err(status::status(Code::NotFound, &message));
        }
    }
    Ok(())
}

/// Returns whether `plan` writes nothing and reads no private table of `information_schema`. The
/// kind of statement does not tell, since a query can hide a write, as `SELECT ... INTO` does.
fn only_reads(plan: &LogicalPlan) -> bool {
    let read_only = SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
        .with_allow_statements(false);
    let visited = plan.apply_with_subqueries(|plan| {
        let is_private = matches!(plan, LogicalPlan::TableScan(scan)
            if scan.table_name.schema() == Some("information_schema")
                && !PUBLIC_METADATA.contains(&scan.table_name.table()));
        Ok(if is_private {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    });
    read_only.verify_plan(plan).is_ok() && visited.is_ok_and(|end| end != TreeNodeRecursion::Stop)
}
