//! Finds the names that a statement of `--init` defines, reads and changes, without running it.

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::cli::paths::significant_tokens;
use crate::flight::deferred::FullName;
use crate::sql;

/// The names in one statement.
#[derive(Default)]
pub(super) struct StatementNames {
    /// The table, view or catalog that the statement defines.
    pub defined: Option<FullName>,
    /// The names that must exist for the statement to run.
    pub used: Vec<FullName>,
    /// The names whose meaning or rows the statement may change, including the one it defines.
    pub changed: Vec<FullName>,
    /// Whether the statement reads rows into memory, which may rightly take any time.
    pub loads_rows: bool,
}

impl StatementNames {
    /// Fails if the statement does not parse.
    pub fn of(tokens: &[TokenWithSpan], state: &SessionState) -> Result<Self> {
        let options = &state.config_options().sql_parser;
        let statement = sql::parse(tokens.to_vec(), options)?;
        let normalizes = options.enable_ident_normalization;
        if let Some(names) = Self::of_catalog(tokens, normalizes) {
            return Ok(names);
        }
        let full = |name: &ObjectName| -> Result<FullName> {
            let table = object_name_to_table_reference(name.clone(), normalizes)?;
            Ok(FullName::of_table(table, state))
        };
        let used = state.resolve_table_references(&statement)?.into_iter();
        let mut names = Self {
            used: used.map(|name| FullName::of_table(name, state)).collect(),
            ..Self::default()
        };
        match &statement {
            Statement::CreateExternalTable(table) => names.defined = Some(full(&table.name)?),
            Statement::Statement(statement) => match statement.as_ref() {
                ast::Statement::CreateView(view) => names.defined = Some(full(&view.name)?),
                ast::Statement::CreateTable(table) => {
                    names.defined = Some(full(&table.name)?);
                    names.loads_rows = true;
                }
                ast::Statement::Drop { names: all, .. } => {
                    names.changed = all.iter().map(full).collect::<Result<_>>()?;
                }
                ast::Statement::Query(_) => {}
                _ => names.changed = names.used.clone(),
            },
            _ => {}
        }
        names.changed.extend(names.defined.clone());
        Ok(names)
    }

    /// Reads `ATTACH 'warehouse' AS lake (...)` or `DETACH lake`. Returns `None` for any other
    /// statement.
    fn of_catalog(tokens: &[TokenWithSpan], normalizes: bool) -> Option<Self> {
        let mut words = significant_tokens(tokens).filter_map(|token| match token {
            Token::Word(word) => Some(word),
            _ => None,
        });
        let verb = words.next()?.keyword;
        let word = match verb {
            Keyword::ATTACH => words.skip_while(|word| word.keyword != Keyword::AS).nth(1),
            Keyword::DETACH => words.last(),
            _ => None,
        }?;
        let mut ident = Ident::new(&word.value);
        ident.quote_style = word.quote_style;
        let name = FullName(vec![IdentNormalizer::new(normalizes).normalize(ident)]);
        Some(Self {
            defined: (verb == Keyword::ATTACH).then(|| name.clone()),
            changed: vec![name],
            ..Self::default()
        })
    }
}
