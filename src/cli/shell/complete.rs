//! Chooses the completions that Tab offers.
//!
//! For each position in a statement, the kinds of word are tried in a fixed order, and the first
//! kind with a match wins. So `di` becomes the column `distance` where a value can stand, and the
//! keyword `DIFF` after a criterion's value.

use std::time::Instant;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use rustyline::completion::Pair;

use super::commands;
use super::cursor::{CursorContext, NamedTable};
use super::keywords::{self, AFTER_VALUES, BEFORE_VALUES, IN_SKYLINES, TYPES, VERBS};
use super::lexer::TokenKind;
use super::sources::{self, CompletionSources, TAB_TIMEOUT};
use crate::cli::screen::printable;
use crate::sql::written;

/// The most completions to offer. The line editor cannot list more than 65,535.
const MOST_OFFERS: usize = 10_000;

/// Completes `text` at the byte offset `cursor`. Returns the offset where the text to replace
/// starts, and the offers that could replace it up to the cursor.
pub(super) fn complete(
    text: &str,
    cursor: usize,
    sources: &CompletionSources,
) -> (usize, Vec<Pair>) {
    let (start, mut offers) = match commands::is_command(text) {
        true => in_command(text, cursor, sources),
        false => in_statement(text, cursor, sources),
    };
    // Names with control characters are dropped, since the editor would not escape them.
    offers.retain(|offer| printable(&offer.replacement) == offer.replacement);
    offers.sort_by(|a, b| a.replacement.cmp(&b.replacement));
    offers.dedup_by(|a, b| a.replacement == b.replacement);
    // The first and last of the sorted offers are kept, so their common prefix does not change.
    if offers.len() > MOST_OFFERS {
        offers.drain(MOST_OFFERS - 1..offers.len() - 1);
    }

    // The editor replaces the typed text with the common prefix of all offers. If that would lose
    // some of the typing, every replacement becomes the typed text, and the offers are only listed.
    let typed = &text[start..cursor];
    let common = rustyline::completion::longest_common_prefix(&offers).unwrap_or_default();
    let plain = |text: &str| text.trim_start_matches(['\'', '"']).to_lowercase();
    if offers.len() > 1 && !typed.starts_with("'~") && !plain(common).contains(&plain(typed)) {
        (offers.iter_mut()).for_each(|offer| offer.replacement = typed.to_owned());
    }
    (start, offers)
}

/// Completes the name or the argument of a shell command.
fn in_command(text: &str, cursor: usize, sources: &CompletionSources) -> (usize, Vec<Pair>) {
    let left = text[..cursor].trim_start();
    let Some((command, argument)) = left.split_once(' ') else {
        let mark = left.get(..1).unwrap_or("\\");
        let names = commands::names(mark).filter(|name| name.starts_with(left));
        return (cursor - left.len(), names.map(|n| offer(&n, " ")).collect());
    };

    let argument = argument.trim_start();
    let start = cursor - argument.len();
    let offers = match commands::name_of(command) {
        Some("d") => {
            // `\d x` runs `DESCRIBE x`, so it is completed as that, and the offset is mapped back.
            let statement = format!("DESCRIBE {}", &text[start..]);
            let at = statement.len() - (text.len() - cursor);
            let (from, offers) = in_statement(&statement, at, sources);
            return (cursor - (at - from), offers);
        }
        Some("i") => (sources::files(argument).into_iter())
            .map(|path| Pair {
                display: last_part(&path).to_owned(),
                replacement: path,
            })
            .collect(),
        Some("format") => (commands::formats().iter())
            .filter(|format| format.starts_with(argument))
            .map(|format| offer(format, ""))
            .collect(),
        _ => Vec::new(),
    };
    (start, offers)
}

/// Completes the word, name, path or setting at the cursor in a SQL statement.
fn in_statement(text: &str, cursor: usize, sources: &CompletionSources) -> (usize, Vec<Pair>) {
    let context = CursorContext::new(text, cursor);
    let start = context.partial.map_or(cursor, |token| token.start);
    let offers = OfferBuilder {
        typed: context.partial.map(|t| t.value()).unwrap_or_default(),
        next: text[cursor..].chars().next(),
        context: &context,
        sources,
    };

    let line = text[..cursor].rsplit_once('\n').map(|parts| parts.1);
    let offers = match context.partial.map(|token| token.kind) {
        Some(TokenKind::Comment | TokenKind::Number) => Vec::new(),
        // A string after a comparison is a value, and any other string may be a path.
        Some(TokenKind::String) if context.follows("= < > LIKE ILIKE") => Vec::new(),
        Some(TokenKind::String) => offers.paths(&offers.typed),
        // On a blank continuation line, Tab indents.
        None if line.is_some_and(|line| line.trim().is_empty()) => vec![offer("    ", "")],
        _ => match context.setting_start(cursor) {
            Some(start) => return (start, offers.settings(&text[start..cursor])),
            None => offers.words(),
        },
    };
    (start, offers)
}

/// Builds an offer that is listed as `word`, and inserts `word` followed by `ending`.
fn offer(word: &str, ending: &str) -> Pair {
    Pair {
        display: word.to_owned(),
        replacement: format!("{word}{ending}"),
    }
}

/// Returns the last component of `path`, keeping a folder's trailing slash.
fn last_part(path: &str) -> &str {
    let folder = path.trim_end_matches('/').rfind('/');
    &path[folder.map_or(0, |slash| slash + 1)..]
}

/// Builds the offers of each kind for one press of Tab in a statement.
struct OfferBuilder<'a> {
    context: &'a CursorContext<'a>,
    sources: &'a CompletionSources,
    /// The part of the token that has been typed so far, without its quote.
    typed: String,
    /// The character after the cursor.
    next: Option<char>,
}

impl OfferBuilder<'_> {
    /// Offers keywords and names: the first kind of word that suits the cursor and has a match.
    fn words(&self) -> Vec<Pair> {
        let context = self.context;
        let first = |kinds: &[&dyn Fn() -> Vec<Pair>]| {
            let mut offers = kinds.iter().map(|kind| kind());
            offers.find(|some| !some.is_empty()).unwrap_or_default()
        };
        let next_keywords = || self.keywords(context.next_keywords());
        let columns = || self.columns();
        let before = || [self.keywords(BEFORE_VALUES), self.functions()].concat();
        let after = || self.keywords(AFTER_VALUES);
        let types = || self.keywords(TYPES);

        if let Some(qualifier) = context.qualifier() {
            let tables = || self.names(self.sources.tables(Some(&qualifier)));
            first(&[&|| self.in_catalog(), &tables, &|| self.members(&qualifier)])
        } else if context.before.is_empty() {
            self.keywords(VERBS)
        } else if context.wants_table() {
            first(&[&|| self.tables(), &|| self.other_tables()])
        } else if context.follows("AS :") {
            first(&[&next_keywords, &types, &|| {
                self.keywords("SELECT WITH VALUES")
            }])
        } else if context.wants_value() {
            first(&[&columns, &before, &after])
        } else if context.is_in_skyline() {
            first(&[
                &next_keywords,
                &|| self.keywords(IN_SKYLINES),
                &after,
                &columns,
            ])
        } else {
            first(&[&next_keywords, &after, &columns, &before, &types])
        }
    }

    fn matches(&self, word: &str) -> bool {
        word.to_lowercase().starts_with(&self.typed.to_lowercase())
    }

    /// Returns whether the cursor is inside a double-quoted name.
    fn is_quoted(&self) -> bool {
        (self.context.partial).is_some_and(|token| token.kind == TokenKind::QuotedName)
    }

    /// Returns the `quote` that ends a name or a path, or nothing if the text already has it.
    fn closing<'q>(&self, quote: &'q str) -> &'q str {
        if self.context.is_closed { "" } else { quote }
    }

    /// Offers the matching phrases of `list`, in lower case if the user began in lower case.
    fn keywords(&self, list: &str) -> Vec<Pair> {
        let typed = self.context.partial.map_or("", |token| token.text);
        let is_lower = typed.starts_with(char::is_lowercase);
        let space = if self.next == Some(' ') { "" } else { " " };
        keywords::phrases(list)
            .filter(|phrase| self.matches(phrase) && !self.is_quoted())
            .map(|phrase| match is_lower {
                true => offer(&phrase.to_lowercase(), space),
                false => offer(&phrase, space),
            })
            .collect()
    }

    /// Offers the matching `names`, in double quotes where SQL needs them or the user typed one.
    fn names(&self, names: impl IntoIterator<Item = String>) -> Vec<Pair> {
        let write = |name: String| match self.is_quoted() {
            true => format!("\"{}{}", name.replace('"', "\"\""), self.closing("\"")),
            false => written(&name).into_owned(),
        };
        let names = names.into_iter().filter(|name| self.matches(name));
        names.map(|name| offer(&write(name), "")).collect()
    }

    /// Offers the matching function `names`, each with its opening parenthesis.
    fn calls<'n>(&self, names: impl Iterator<Item = &'n String>) -> Vec<Pair> {
        let bracket = if self.next == Some('(') { "" } else { "(" };
        let names = names.filter(|name| self.matches(name) && !self.is_quoted());
        names.map(|name| offer(name, bracket)).collect()
    }

    /// Offers the session's functions, but only once a letter is typed. There are hundreds of them,
    /// which would bury the keywords.
    fn functions(&self) -> Vec<Pair> {
        let state = &self.sources.state;
        let names = (state.scalar_functions().keys())
            .chain(state.higher_order_functions().keys())
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys());
        self.calls(names.filter(|_| !self.typed.is_empty()))
    }

    /// Offers the settings whose name starts with `typed`, along with keywords such as `TABLES`
    /// after `SHOW`. If nothing matches, `typed` may start any later part of a dotted name.
    fn settings(&self, typed: &str) -> Vec<Pair> {
        let state = &self.sources.state;
        let entries = (state.config_options().entries().into_iter())
            .chain(state.runtime_env().config_entries());
        let names: Vec<_> = entries.map(|entry| entry.key).collect();
        let matching = |test: &dyn Fn(&str) -> bool| {
            let names = names.iter().filter(|name| test(name));
            names.map(|name| offer(name, " ")).collect::<Vec<_>>()
        };

        let typed = typed.to_lowercase();
        let mut offers = matching(&|name| name.starts_with(&typed));
        if !typed.contains('.') {
            let keywords = self.keywords(self.context.next_keywords());
            if typed.is_empty() && !keywords.is_empty() {
                return keywords;
            }
            offers.extend(keywords);
        }
        match offers.is_empty() {
            true => matching(&|name| name.contains(&format!(".{typed}"))),
            false => offers,
        }
    }

    /// Offers the tables and views of the default schema, and the names that `WITH` defines.
    fn tables(&self) -> Vec<Pair> {
        self.names([self.sources.tables(None), self.context.common_tables()].concat())
    }

    /// Offers the schemas after `lake.`, and the tables after `lake.sales.`.
    fn in_catalog(&self) -> Vec<Pair> {
        let Some(qualifiers) = self.context.table_qualifiers() else {
            return Vec::new();
        };
        let mut offers = self.names(self.sources.below(&qualifiers));
        if qualifiers.len() == 1 {
            (offers.iter_mut()).for_each(|schema| schema.replacement.push('.'));
        }
        offers
    }

    /// Offers what else can stand for a table: paths, or failing those, table functions, schemas
    /// and attached catalogs.
    fn other_tables(&self) -> Vec<Pair> {
        let state = &self.sources.state;
        let catalog = &state.config_options().catalog.default_catalog;
        let catalog = state.catalog_list().catalog(catalog);
        let mut schemas = catalog.map_or_else(Vec::new, |catalog| catalog.schema_names());
        schemas.push("information_schema".into());
        let catalogs = state.catalog_list().catalog_names().into_iter();
        schemas.extend(catalogs.filter(|name| self.sources.is_attached(name)));
        let mut schemas = self.names(schemas);
        (schemas.iter_mut()).for_each(|schema| schema.replacement.push('.'));

        let typed = self.context.partial.map_or("", |token| token.text);
        match self.paths(typed) {
            paths if !paths.is_empty() => paths,
            _ => [self.calls(state.table_functions().keys()), schemas].concat(),
        }
    }

    /// Offers local paths, and URLs that have been opened, in single quotes. The quote of a folder
    /// stays open, so that the user can go on to a file in it.
    fn paths(&self, typed: &str) -> Vec<Pair> {
        let urls = self.sources.opened.keys();
        let urls = urls.filter(|url| url.contains("://") && url.starts_with(typed));
        let urls = urls.map(|url| (url.clone(), url.clone(), false));
        let files = sources::files(typed).into_iter();
        let files = files.map(|path| {
            (
                last_part(&path).to_owned(),
                path.clone(),
                path.ends_with('/'),
            )
        });

        let offer = |(display, path, is_open): (String, String, bool)| {
            let quote = if is_open { "" } else { self.closing("'") };
            Pair {
                display,
                replacement: format!("'{}{quote}", path.replace('\'', "''")),
            }
        };
        files.chain(urls).map(offer).collect()
    }

    /// Returns the columns of `tables`, leaving out tables that do not open within [`TAB_TIMEOUT`].
    fn fields(&self, tables: &[NamedTable]) -> Vec<FieldRef> {
        let deadline = Instant::now() + TAB_TIMEOUT;
        let schemas =
            (tables.iter()).filter_map(|table| self.sources.columns(&table.name, deadline));
        schemas
            .flat_map(|schema| schema.fields().to_vec())
            .collect()
    }

    /// Offers the columns of the statement's tables and the aliases of its select lists. If none
    /// matches, it offers the aliases of the tables.
    fn columns(&self) -> Vec<Pair> {
        let tables = self.context.tables();
        let columns = self.fields(&tables).into_iter().map(|f| f.name().clone());
        match self.names(columns.chain(self.context.aliases())) {
            columns if !columns.is_empty() || self.typed.is_empty() => columns,
            _ => self.names(tables.into_iter().filter_map(|table| table.alias)),
        }
    }

    /// Offers what can follow `qualifier` and a dot: the columns of a table or the fields of a
    /// struct.
    fn members(&self, qualifier: &str) -> Vec<Pair> {
        let is_meant =
            |table: &NamedTable| table.alias.as_deref().unwrap_or(table.name.table()) == qualifier;
        let (meant, others): (Vec<_>, Vec<_>) =
            self.context.tables().into_iter().partition(is_meant);
        let mut fields = self.fields(&meant);

        // The qualifier may name a struct column or a subquery. The columns of a subquery are most
        // likely those of the tables in it.
        if fields.is_empty() {
            fields = self.fields(&others);
            let column = fields.iter().find(|field| field.name() == qualifier);
            if let Some(DataType::Struct(parts)) = column.map(|field| field.data_type()) {
                fields = parts.to_vec();
            }
        }
        self.names(fields.iter().map(|field| field.name().clone()))
    }
}
