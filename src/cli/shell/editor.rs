//! Reads one statement or command. All lines of a statement are edited together.

use std::borrow::Cow;
use std::path::PathBuf;

use console::style;
use rustyline::completion::{Completer, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::{Hint, Hinter};
use rustyline::history::{DefaultHistory, History};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Helper, Result};

use super::lexer::{self, Kind};
use super::sources::Sources;
use super::{commands, complete, keywords};
use crate::sql;

const REMEMBERED: usize = 2000;

pub(super) struct Editor {
    config: Config,
    history: DefaultHistory,
    file: Option<PathBuf>,
}

impl Editor {
    pub fn new() -> Result<Self> {
        let config = Config::builder()
            .completion_type(CompletionType::List)
            .max_history_size(REMEMBERED)?
            .build();
        let mut history = DefaultHistory::with_config(&config);
        let file = std::env::home_dir().map(|home| home.join(".skyline_history"));
        // A shell without history is still a shell.
        let _ = file.as_ref().map(|file| history.load(file));
        Ok(Self {
            config,
            history,
            file,
        })
    }

    pub fn read(&mut self, sources: Sources) -> Result<String> {
        // While rustyline's editor exists it notes each Ctrl-C, also one that cancels a query, and
        // drops what is being typed at the next resize. So it lasts for one prompt.
        let history = std::mem::take(&mut self.history);
        let mut editor = rustyline::Editor::with_history(self.config.clone(), history)?;
        editor.set_helper(Some(Assistant(sources)));
        let text = editor.readline("skyline> ");
        self.history = std::mem::take(editor.history_mut());

        let text = text?;
        if !commands::is_quit(&text) && self.history.add(text.trim()).unwrap_or(false) {
            let _ = self.file.as_ref().map(|file| self.history.append(file));
        }
        Ok(text)
    }
}

struct Assistant(Sources);

impl Helper for Assistant {}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, text: &str, cursor: usize, _: &Context) -> Result<(usize, Vec<Pair>)> {
        Ok(complete::complete(text, cursor, &self.0))
    }
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        let (text, options) = (context.input(), &self.0.state.config_options().sql_parser);
        Ok(
            match commands::is_command(text) || sql::is_complete(text, options) {
                true => ValidationResult::Valid(None),
                false => ValidationResult::Incomplete,
            },
        )
    }
}

/// Says on a new line why the statement has not run. The right arrow does not take it as text.
struct Reminder(&'static str);

impl Hint for Reminder {
    fn display(&self) -> &str {
        self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Assistant {
    type Hint = Reminder;

    fn hint(&self, text: &str, cursor: usize, _: &Context) -> Option<Reminder> {
        if cursor < text.len() || !text.ends_with('\n') {
            return None;
        }
        let open = lexer::tokens(text).pop().filter(|token| token.is_open);
        Some(Reminder(match open.map(|token| token.kind) {
            Some(Kind::Text) => "... a ' is still open",
            Some(Kind::Name) => "... a \" is still open",
            Some(Kind::Comment) => "... a comment is still open",
            _ if sql::is_complete(text, &self.0.state.config_options().sql_parser) => return None,
            _ => "... a ; ends the statement",
        }))
    }
}

impl Highlighter for Assistant {
    fn highlight<'l>(&self, text: &'l str, _: usize) -> Cow<'l, str> {
        if commands::is_command(text) {
            return text.into();
        }
        let (mut shown, mut done) = (String::new(), 0);
        for token in lexer::tokens(text) {
            let styled = match token.kind {
                Kind::Word if keywords::is_keyword(token.text) => style(token.text).green(),
                Kind::Text => style(token.text).yellow(),
                Kind::Comment => style(token.text).dim(),
                _ => continue,
            };
            shown += &format!("{}{styled}", &text[done..token.start]);
            done = token.start + token.text.len();
        }
        (shown + &text[done..]).into()
    }

    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        style(hint).dim().to_string().into()
    }

    /// Redrawing all for each letter would make it slow to paste a long statement.
    fn highlight_char(&self, text: &str, cursor: usize, kind: CmdKind) -> bool {
        let is_short = text.len() < 1000 && text.lines().count() < 20;
        kind == CmdKind::Other && cursor > 0 && is_short && console::colors_enabled()
    }
}
