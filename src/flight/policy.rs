//! What a client may ask: queries on registered tables, and its own `skyline.*` settings.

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

/// The parser limits nested parentheses, but builds `a + a + ...` into a tree of any depth, and
/// planning that cannot be interrupted.
const MOST_OPERATORS: usize = 1000;
/// The other tables of `information_schema` show settings, and the SQL that registered the tables.
const PUBLIC_METADATA: [&str; 3] = ["tables", "columns", "schemata"];

pub(super) enum Permitted {
    Query(LogicalPlan),
    /// The name and value of a `skyline.*` setting.
    Set(String, String),
}

fn refusal() -> Status {
    Status::permission_denied(
        "this server only runs queries on its tables, and SET of skyline.seed and skyline.sampling",
    )
}

pub(super) async fn plan(sql: &str, state: &SessionState, most_bytes: usize) -> Result<Permitted> {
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

    // Planning alone may open files, so names are checked before it.
    let shows_own_setting = check_kind(&statement)?;
    check_tables(&statement, state)?;
    let plan = sql::plan(state, statement).await.map_err(status::of)?;
    let own = |name: &str| {
        let is_own = name.starts_with("skyline.");
        is_own.then(|| name.to_owned()).ok_or_else(refusal)
    };
    match &plan {
        LogicalPlan::Statement(logical_expr::Statement::SetVariable(set)) => {
            Ok(Permitted::Set(own(&set.variable)?, set.value.clone()))
        }
        LogicalPlan::Statement(logical_expr::Statement::ResetVariable(reset)) => {
            Ok(Permitted::Set(own(&reset.variable)?, "default".into()))
        }
        _ if shows_own_setting || only_reads(&plan) => Ok(Permitted::Query(plan)),
        _ => Err(refusal()),
    }
}

fn is_operator(token: &TokenWithSpan) -> bool {
    use Token::*;
    match &token.token {
        Word(word) => !matches!(word.keyword, Keyword::NoKeyword | Keyword::AS),
        Whitespace(_) | Number(..) | SingleQuotedString(_) | Placeholder(_) => false,
        Comma | Period | LParen | RParen | RBracket => false,
        _ => true,
    }
}

/// JDBC writes `?` where DataFusion wants `$1`, `$2`, ...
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

/// Returns whether the statement is `SHOW skyline.*`.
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

/// A session may resolve any name as a path. `table_exist` knows registered tables only.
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

/// A query can still hide a write, as `SELECT ... INTO` does.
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
