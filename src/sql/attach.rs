//! Parses and carries out `ATTACH` and `DETACH`, in DuckDB's syntax:
//!
//! ```text
//! ATTACH [OR REPLACE] [DATABASE] [IF NOT EXISTS] 'warehouse' AS name (OPTION value, ...)
//! DETACH [DATABASE] [IF EXISTS] name
//! ```
//!
//! DataFusion's parser knows almost none of the options, and its errors quote what they find, which
//! may be a secret. So the tokens are parsed here, and an error only says where it is. The statement
//! is carried out when it is planned, so that no plan holds a secret either.

#[cfg(feature = "catalogs")]
use datafusion::common::plan_err;
use datafusion::common::{DataFusionError, Result, not_impl_err};
#[cfg(feature = "catalogs")]
use datafusion::execution::SessionState;
#[cfg(feature = "catalogs")]
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{self, Expr, Ident, Value};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use serde::{Deserialize, Serialize};

use super::placement::{is_blank, is_word};

/// A parsed `ATTACH` or `DETACH`. From parsing to planning it travels as JSON, in the place of the
/// file's name in DataFusion's own `ATTACH`.
#[derive(Deserialize, Serialize)]
enum Command {
    Attach {
        name: String,
        warehouse: String,
        options: Vec<(String, OptionValue)>,
        or_replace: bool,
        if_not_exists: bool,
    },
    Detach {
        name: String,
        if_exists: bool,
    },
}

#[derive(Deserialize, Serialize)]
enum OptionValue {
    Text(String),
    /// `getenv('NAME')`. The variable is read only when the statement is carried out.
    Variable(String),
}

/// Parses `tokens` if they start with `ATTACH` or `DETACH`, and otherwise returns `None`. It
/// also refuses `CREATE SECRET`. `normalizes` says whether a name without quotes is put in lower
/// case.
pub(super) fn parse(tokens: &[TokenWithSpan], normalizes: bool) -> Option<Result<Statement>> {
    let is_end = |token: &&TokenWithSpan| matches!(token.token, Token::SemiColon | Token::EOF);
    let mut tokens = (tokens.iter().filter(|token| !is_blank(token)))
        .skip_while(is_end)
        .peekable();
    // DataFusion would refuse DuckDB's `CREATE SECRET` by quoting all of it.
    let is_prefix = |token: &&TokenWithSpan| is_word(token, "OR REPLACE PERSISTENT TEMPORARY TEMP");
    let mut words = tokens.clone().filter(|token| !is_prefix(token));
    if ["CREATE", "SECRET"]
        .iter()
        .all(|word| words.next().is_some_and(|token| is_word(token, word)))
    {
        return Some(not_impl_err!(
            "CREATE SECRET. A store takes its credentials from the environment, and a catalog from \
             the options of ATTACH"
        ));
    }
    tokens
        .peek()
        .filter(|verb| is_word(verb, "ATTACH DETACH"))?;
    let mut tokens: Vec<_> = tokens.collect();
    while tokens.pop_if(|last| is_end(last)).is_some() {}
    let mut parser = Parser {
        rest: &tokens,
        normalizes,
    };
    Some(parser.command().and_then(|command| {
        let json = serde_json::to_string(&command);
        let json = json.map_err(|error| DataFusionError::External(error.into()))?;
        Ok(Statement::Statement(Box::new(
            ast::Statement::AttachDatabase {
                schema_name: Ident::new(""),
                database_file_name: Expr::value(Value::SingleQuotedString(json)),
                database: false,
            },
        )))
    }))
}

struct Parser<'a> {
    /// The tokens that have not been parsed yet, without blanks.
    rest: &'a [&'a TokenWithSpan],
    normalizes: bool,
}

impl Parser<'_> {
    fn command(&mut self) -> Result<Command> {
        let command = if self.words("DETACH") {
            // A catalog may be called `database`.
            if self.rest.len() > 1 {
                self.words("DATABASE");
            }
            let if_exists = self.words("IF EXISTS");
            let name = self.name()?;
            Command::Detach { name, if_exists }
        } else {
            self.words("ATTACH");
            let or_replace = self.words("OR REPLACE");
            // DuckDB has `DATABASE` after `IF NOT EXISTS`, and other systems before.
            self.words("DATABASE");
            let if_not_exists = !or_replace && self.words("IF NOT EXISTS");
            self.words("DATABASE");
            let warehouse = self.string("the warehouse in single quotes")?;
            if !self.words("AS") {
                return self.expected("AS and a name for the catalog");
            }
            Command::Attach {
                name: self.name()?,
                options: self.options()?,
                warehouse,
                or_replace,
                if_not_exists,
            }
        };
        match self.rest {
            [] => Ok(command),
            _ => self.expected("the end of the statement"),
        }
    }

    fn options(&mut self) -> Result<Vec<(String, OptionValue)>> {
        self.symbol(
            &Token::LParen,
            "options, such as (TYPE iceberg, ENDPOINT '...')",
        )?;
        let mut options = Vec::new();
        loop {
            let Some(Token::Word(name)) = self.peek() else {
                return self.expected("the name of an option");
            };
            let name = name.value.clone();
            // Only this option needs no value. Any other lone word might be a stray secret.
            let is_alone = matches!(self.rest, [_, next, ..] if matches!(next.token, Token::Comma | Token::RParen));
            self.skip(1);
            options.push(match is_alone && name.eq_ignore_ascii_case("READ_ONLY") {
                true => (name, OptionValue::Text("true".into())),
                false => (name, self.value()?),
            });
            if self.peek() != Some(&Token::Comma) {
                return self
                    .symbol(&Token::RParen, "a comma or )")
                    .map(|()| options);
            }
            self.skip(1);
        }
    }

    fn value(&mut self) -> Result<OptionValue> {
        if self.words("GETENV") {
            self.symbol(&Token::LParen, "(")?;
            let name = self.string("the name of a variable in single quotes")?;
            return self
                .symbol(&Token::RParen, ")")
                .map(|()| OptionValue::Variable(name));
        }
        if let Some(Token::Word(word)) = self.peek() {
            let text = word.value.clone();
            self.skip(1);
            return Ok(OptionValue::Text(text));
        }
        self.string("a value in single quotes, or getenv('NAME')")
            .map(OptionValue::Text)
    }

    fn name(&mut self) -> Result<String> {
        let ident = match self.peek() {
            Some(Token::Word(word)) if !word.value.is_empty() => Ident {
                quote_style: word.quote_style,
                ..Ident::new(&word.value)
            },
            _ => return self.expected("the name of a catalog"),
        };
        self.skip(1);
        Ok(IdentNormalizer::new(self.normalizes).normalize(ident))
    }

    fn string(&mut self, what: &str) -> Result<String> {
        let text = match self.peek() {
            Some(Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text)) => {
                text.clone()
            }
            Some(Token::DollarQuotedString(text)) => text.value.clone(),
            _ => return self.expected(what),
        };
        self.skip(1);
        Ok(text)
    }

    fn symbol(&mut self, symbol: &Token, what: &str) -> Result<()> {
        if self.peek() != Some(symbol) {
            return self.expected(what);
        }
        self.skip(1);
        Ok(())
    }

    /// Takes the space-separated `words` if they all come next, and returns whether they did.
    fn words(&mut self, words: &str) -> bool {
        let is_next =
            |(at, word): (usize, &str)| self.rest.get(at).is_some_and(|token| is_word(token, word));
        let are_next = words.split(' ').enumerate().all(is_next);
        if are_next {
            self.skip(words.split(' ').count());
        }
        are_next
    }

    fn peek(&self) -> Option<&Token> {
        self.rest.first().map(|token| &token.token)
    }

    fn skip(&mut self, count: usize) {
        self.rest = &self.rest[count..];
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        let message = match self.rest.first() {
            Some(token) => format!("Expected: {what}{}", token.span.start),
            None => format!("Expected: {what}, found: the end of the statement"),
        };
        Err(ParserError::ParserError(message).into())
    }
}

/// Returns the command that [`parse`] has put in `statement`, if it is one of its statements.
fn command(statement: &Statement) -> Option<Command> {
    let Statement::Statement(statement) = statement else {
        return None;
    };
    let ast::Statement::AttachDatabase {
        database_file_name: Expr::Value(json),
        ..
    } = statement.as_ref()
    else {
        return None;
    };
    serde_json::from_str(&json.value.clone().into_string()?).ok()
}

/// Fails for an `ATTACH` or a `DETACH`, which this build cannot carry out.
#[cfg(not(feature = "catalogs"))]
pub(super) fn refuse(statement: &Statement) -> Result<()> {
    match command(statement) {
        Some(_) => datafusion::common::not_impl_err!(
            "ATTACH and DETACH need a build of datafusion-skyline with the feature `catalogs`"
        ),
        None => Ok(()),
    }
}

/// Carries out `statement` if it is an `ATTACH` or a `DETACH`, and then returns a plan that does
/// nothing.
#[cfg(feature = "catalogs")]
pub(super) async fn run(
    state: &SessionState,
    statement: &Statement,
) -> Result<Option<LogicalPlan>> {
    let Some(command) = command(statement) else {
        return Ok(None);
    };
    let Some(catalogs) = skyline_tables::Catalogs::of(state.config()) else {
        return plan_err!(
            "ATTACH and DETACH need tables by path: call with_tables() on the session"
        );
    };
    match command {
        Command::Detach { name, if_exists } => {
            if !catalogs.detach(&name) && !if_exists {
                return plan_err!("no catalog is attached as {name}");
            }
        }
        Command::Attach {
            name,
            warehouse,
            options,
            or_replace,
            if_not_exists,
        } => {
            let is_free = state.catalog_list().catalog(&name).is_none();
            if is_free || or_replace && catalogs.has(&name) {
                let options = options.into_iter().map(resolved).collect::<Result<_>>()?;
                catalogs.attach(&name, &warehouse, options).await?;
            } else if !if_not_exists {
                return plan_err!("there is a catalog {name} already: choose another name");
            }
        }
    }
    LogicalPlanBuilder::empty(false).build().map(Some)
}

/// Returns an option with its value as text. The error does not name a missing variable, since a
/// shell may have put the secret itself in the place of that name.
#[cfg(feature = "catalogs")]
fn resolved((name, value): (String, OptionValue)) -> Result<(String, String)> {
    match value {
        OptionValue::Text(text) => Ok((name, text)),
        OptionValue::Variable(variable) => match std::env::var(variable) {
            Ok(text) => Ok((name, text)),
            Err(_) => plan_err!("the environment lacks the variable that the option {name} names"),
        },
    }
}

/// Fails if `plan` would create or drop something in an attached catalog. DataFusion would hide that
/// catalog's own refusal behind "doesn't exist" or "already exists".
///
/// `CREATE VIEW` is left to the catalog, since a Flight client's temporary view is planned as one,
/// and may be in any schema.
#[cfg(feature = "catalogs")]
pub(super) fn check_read_only(plan: &LogicalPlan, state: &SessionState) -> Result<()> {
    use DdlStatement::*;
    let LogicalPlan::Ddl(definition) = plan else {
        return Ok(());
    };
    let catalog = match definition {
        CreateExternalTable(table) => table.name.catalog(),
        CreateMemoryTable(table) => table.name.catalog(),
        DropTable(table) => table.name.catalog(),
        DropView(view) => view.name.catalog(),
        CreateCatalogSchema(schema) => schema.schema_name.split_once('.').map(|parts| parts.0),
        DropCatalogSchema(schema) => match &schema.name {
            datafusion::common::SchemaReference::Full { catalog, .. } => Some(&**catalog),
            datafusion::common::SchemaReference::Bare { .. } => None,
        },
        _ => return Ok(()),
    };
    let catalog = catalog.unwrap_or(&state.config_options().catalog.default_catalog);
    match skyline_tables::Catalogs::of(state.config()).is_some_and(|all| all.has(catalog)) {
        true => plan_err!("the catalog {catalog} is attached read-only"),
        false => Ok(()),
    }
}
