//! What Tab offers.
//!
//! Each place has its kinds of words in an order, and the first kind with a match wins. So `di` is
//! the column `distance` where a value can stand, and `DIFF` after one.

use std::time::Instant;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use rustyline::completion::Pair;

use super::commands;
use super::keywords::{self, AFTER_VALUES, BEFORE_VALUES, IN_SKYLINES, TYPES, VERBS};
use super::lexer::Kind;
use super::place::{Place, Table};
use super::sources::{self, PATIENCE, Sources};
use crate::cli::screen::printable;
use crate::sql::written;

/// The line editor cannot list more than 65,535.
const MOST_OFFERS: usize = 10_000;

/// Where the text to replace starts, and what could replace it up to the cursor.
pub(super) fn complete(text: &str, cursor: usize, sources: &Sources) -> (usize, Vec<Pair>) {
    let (start, mut offers) = match commands::is_command(text) {
        true => in_command(text, cursor, sources),
        false => in_statement(text, cursor, sources),
    };
    // The editor would send such a name to the terminal as it is.
    offers.retain(|offer| printable(&offer.replacement) == offer.replacement);
    offers.sort_by(|a, b| a.replacement.cmp(&b.replacement));
    offers.dedup_by(|a, b| a.replacement == b.replacement);
    // The last one stays, so that what all have in common does too.
    if offers.len() > MOST_OFFERS {
        offers.drain(MOST_OFFERS - 1..offers.len() - 1);
    }

    // The editor puts in what all offers start with, which must not undo any typing.
    let typed = &text[start..cursor];
    let common = rustyline::completion::longest_common_prefix(&offers).unwrap_or_default();
    let plain = |text: &str| text.trim_start_matches(['\'', '"']).to_lowercase();
    if offers.len() > 1 && !typed.starts_with("'~") && !plain(common).contains(&plain(typed)) {
        (offers.iter_mut()).for_each(|offer| offer.replacement = typed.to_owned());
    }
    (start, offers)
}

fn in_command(text: &str, cursor: usize, sources: &Sources) -> (usize, Vec<Pair>) {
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

fn in_statement(text: &str, cursor: usize, sources: &Sources) -> (usize, Vec<Pair>) {
    let place = Place::new(text, cursor);
    let start = place.partial.map_or(cursor, |token| token.start);
    let offers = Offers {
        typed: place.partial.map(|t| t.value()).unwrap_or_default(),
        next: text[cursor..].chars().next(),
        place: &place,
        sources,
    };

    let line = text[..cursor].rsplit_once('\n').map(|parts| parts.1);
    let offers = match place.partial.map(|token| token.kind) {
        Some(Kind::Comment | Kind::Number) => Vec::new(),
        Some(Kind::Text) if place.follows("= < > LIKE ILIKE") => Vec::new(),
        Some(Kind::Text) => offers.paths(&offers.typed),
        None if line.is_some_and(|line| line.trim().is_empty()) => vec![offer("    ", "")],
        _ => match place.setting_start(cursor) {
            Some(start) => return (start, offers.settings(&text[start..cursor])),
            None => offers.words(),
        },
    };
    (start, offers)
}

fn offer(word: &str, ending: &str) -> Pair {
    Pair {
        display: word.to_owned(),
        replacement: format!("{word}{ending}"),
    }
}

fn last_part(path: &str) -> &str {
    let folder = path.trim_end_matches('/').rfind('/');
    &path[folder.map_or(0, |slash| slash + 1)..]
}

struct Offers<'a> {
    place: &'a Place<'a>,
    sources: &'a Sources,
    /// Without its quote.
    typed: String,
    /// The letter after the cursor.
    next: Option<char>,
}

impl Offers<'_> {
    fn words(&self) -> Vec<Pair> {
        let place = self.place;
        let first = |kinds: &[&dyn Fn() -> Vec<Pair>]| {
            let mut offers = kinds.iter().map(|kind| kind());
            offers.find(|some| !some.is_empty()).unwrap_or_default()
        };
        let sequels = || self.keywords(place.sequels());
        let columns = || self.columns();
        let before = || [self.keywords(BEFORE_VALUES), self.functions()].concat();
        let after = || self.keywords(AFTER_VALUES);
        let types = || self.keywords(TYPES);

        if let Some(qualifier) = place.qualifier() {
            let tables = || self.names(self.sources.tables(Some(&qualifier)));
            first(&[&tables, &|| self.members(&qualifier)])
        } else if place.before.is_empty() {
            self.keywords(VERBS)
        } else if place.wants_table() {
            first(&[&|| self.tables(), &|| self.other_tables()])
        } else if place.follows("AS :") {
            first(&[&sequels, &types, &|| self.keywords("SELECT WITH VALUES")])
        } else if place.wants_value() {
            first(&[&columns, &before, &after])
        } else if place.is_in_skyline() {
            first(&[&sequels, &|| self.keywords(IN_SKYLINES), &after, &columns])
        } else {
            first(&[&sequels, &after, &columns, &before, &types])
        }
    }

    fn matches(&self, word: &str) -> bool {
        word.to_lowercase().starts_with(&self.typed.to_lowercase())
    }

    fn is_quoted(&self) -> bool {
        (self.place.partial).is_some_and(|token| token.kind == Kind::Name)
    }

    /// The quote that ends a name or a path, unless it is there.
    fn closing<'q>(&self, quote: &'q str) -> &'q str {
        if self.place.is_closed { "" } else { quote }
    }

    /// In lower case if the user types so.
    fn keywords(&self, list: &str) -> Vec<Pair> {
        let typed = self.place.partial.map_or("", |token| token.text);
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

    fn names(&self, names: impl IntoIterator<Item = String>) -> Vec<Pair> {
        let write = |name: String| match self.is_quoted() {
            true => format!("\"{}{}", name.replace('"', "\"\""), self.closing("\"")),
            false => written(&name).into_owned(),
        };
        let names = names.into_iter().filter(|name| self.matches(name));
        names.map(|name| offer(&write(name), "")).collect()
    }

    fn calls<'n>(&self, names: impl Iterator<Item = &'n String>) -> Vec<Pair> {
        let bracket = if self.next == Some('(') { "" } else { "(" };
        let names = names.filter(|name| self.matches(name) && !self.is_quoted());
        names.map(|name| offer(name, bracket)).collect()
    }

    /// Hundreds of them would bury the keywords, so they need a first letter.
    fn functions(&self) -> Vec<Pair> {
        let state = &self.sources.state;
        let names = (state.scalar_functions().keys())
            .chain(state.higher_order_functions().keys())
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys());
        self.calls(names.filter(|_| !self.typed.is_empty()))
    }

    /// By the start of the name, or else by the start of a part of it.
    fn settings(&self, typed: &str) -> Vec<Pair> {
        let state = &self.sources.state;
        let entries = (state.config_options().entries().into_iter())
            .chain(state.runtime_env().config_entries());
        let names: Vec<_> = entries.map(|entry| entry.key).collect();
        let those = |test: &dyn Fn(&str) -> bool| {
            let names = names.iter().filter(|name| test(name));
            names.map(|name| offer(name, " ")).collect::<Vec<_>>()
        };

        let typed = typed.to_lowercase();
        let mut offers = those(&|name| name.starts_with(&typed));
        if !typed.contains('.') {
            let keywords = self.keywords(self.place.sequels());
            if typed.is_empty() && !keywords.is_empty() {
                return keywords;
            }
            offers.extend(keywords);
        }
        match offers.is_empty() {
            true => those(&|name| name.contains(&format!(".{typed}"))),
            false => offers,
        }
    }

    fn tables(&self) -> Vec<Pair> {
        self.names([self.sources.tables(None), self.place.common_tables()].concat())
    }

    fn other_tables(&self) -> Vec<Pair> {
        let state = &self.sources.state;
        let catalog = &state.config_options().catalog.default_catalog;
        let catalog = state.catalog_list().catalog(catalog);
        let mut schemas = catalog.map_or_else(Vec::new, |catalog| catalog.schema_names());
        schemas.push("information_schema".into());
        let mut schemas = self.names(schemas);
        (schemas.iter_mut()).for_each(|schema| schema.replacement.push('.'));

        let typed = self.place.partial.map_or("", |token| token.text);
        match self.paths(typed) {
            paths if !paths.is_empty() => paths,
            _ => [self.calls(state.table_functions().keys()), schemas].concat(),
        }
    }

    /// With their quotes. A folder's stays open, for what is in it.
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

    fn fields(&self, tables: &[Table]) -> Vec<FieldRef> {
        let deadline = Instant::now() + PATIENCE;
        let schemas =
            (tables.iter()).filter_map(|table| self.sources.columns(&table.name, deadline));
        schemas
            .flat_map(|schema| schema.fields().to_vec())
            .collect()
    }

    /// And the other names that an expression can start with.
    fn columns(&self) -> Vec<Pair> {
        let tables = self.place.tables();
        let columns = self.fields(&tables).into_iter().map(|f| f.name().clone());
        match self.names(columns.chain(self.place.aliases())) {
            columns if !columns.is_empty() || self.typed.is_empty() => columns,
            _ => self.names(tables.into_iter().filter_map(|table| table.alias)),
        }
    }

    /// The columns of a table, or the fields of a struct.
    fn members(&self, qualifier: &str) -> Vec<Pair> {
        let is_meant =
            |table: &Table| table.alias.as_deref().unwrap_or(table.name.table()) == qualifier;
        let (meant, others): (Vec<_>, Vec<_>) = self.place.tables().into_iter().partition(is_meant);
        let mut fields = self.fields(&meant);

        // The columns of a subquery are most likely those of the tables in it.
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
