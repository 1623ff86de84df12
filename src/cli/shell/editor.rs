//! Reads one statement or command with `rustyline`, with history, completion, hints and colours.
//! All lines of a statement are edited together.

use std::borrow::Cow;
use std::path::PathBuf;

use console::style;
use rustyline::completion::{Completer, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::{Hint, Hinter};
use rustyline::history::{DefaultHistory, History};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Helper, Result};

use super::lexer::{self, TokenKind};
use super::sources::CompletionSources;
use super::{commands, complete, keywords};
use crate::sql;

/// The most statements that the history keeps.
const HISTORY_ENTRIES: usize = 2000;

/// The line editor's state that lasts from one prompt to the next.
pub(super) struct Editor {
    config: Config,
    history: DefaultHistory,
    /// The file that the history is saved in, if the user has a home folder.
    file: Option<PathBuf>,
}

impl Editor {
    pub fn new() -> Result<Self> {
        let config = Config::builder()
            .completion_type(CompletionType::List)
            .max_history_size(HISTORY_ENTRIES)?
            .build();
        let mut history = DefaultHistory::with_config(&config);
        let file = std::env::home_dir().map(|home| home.join(".skyline_history"));
        // The shell works without its history, so a failure to load it is ignored.
        let _ = file.as_ref().map(|file| history.load(file));
        Ok(Self {
            config,
            history,
            file,
        })
    }

    /// Prompts until the input is a command or ends a statement, and adds it to the history without
    /// its secrets.
    pub fn read(&mut self, sources: CompletionSources) -> Result<String> {
        // While a rustyline editor exists it records each Ctrl-C, even one that cancels a query,
        // and then drops what is being typed at the next resize of the window. So each prompt gets
        // a new editor, and only the history is carried over.
        let history = std::mem::take(&mut self.history);
        let mut editor = rustyline::Editor::with_history(self.config.clone(), history)?;
        editor.set_helper(Some(EditorHelper(sources)));
        let text = editor.readline("skyline> ");
        self.history = std::mem::take(editor.history_mut());

        let text = text?;
        let entry = sql::without_secrets(text.trim());
        if !commands::is_quit(&text) && self.history.add(&entry).unwrap_or(false) {
            let _ = self.file.as_ref().map(|file| self.history.append(file));
        }
        Ok(text)
    }
}

/// The shell's completion, validation, hints and highlighting, as rustyline's callbacks.
struct EditorHelper(CompletionSources);

impl Helper for EditorHelper {}

impl Completer for EditorHelper {
    type Candidate = Pair;

    fn complete(&self, text: &str, cursor: usize, _: &Context) -> Result<(usize, Vec<Pair>)> {
        Ok(complete::complete(text, cursor, &self.0))
    }
}

impl Validator for EditorHelper {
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

/// A hint on a new line that says why the statement has not run yet. Unlike a plain string hint, it
/// is not inserted when the user presses the right arrow.
struct Reminder(&'static str);

impl Hint for Reminder {
    fn display(&self) -> &str {
        self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for EditorHelper {
    type Hint = Reminder;

    fn hint(&self, text: &str, cursor: usize, _: &Context) -> Option<Reminder> {
        if cursor < text.len() || !text.ends_with('\n') {
            return None;
        }
        let open = lexer::tokens(text).pop().filter(|token| token.is_open);
        Some(Reminder(match open.map(|token| token.kind) {
            Some(TokenKind::String) => "... a ' is still open",
            Some(TokenKind::QuotedName) => "... a \" is still open",
            Some(TokenKind::Comment) => "... a comment is still open",
            _ if sql::is_complete(text, &self.0.state.config_options().sql_parser) => return None,
            _ => "... a ; ends the statement",
        }))
    }
}

impl Highlighter for EditorHelper {
    fn highlight<'l>(&self, text: &'l str, _: usize) -> Cow<'l, str> {
        if commands::is_command(text) {
            return text.into();
        }
        let (mut shown, mut done) = (String::new(), 0);
        for token in lexer::tokens(text) {
            let styled = match token.kind {
                TokenKind::Word if keywords::is_keyword(token.text) => style(token.text).green(),
                TokenKind::String => style(token.text).yellow(),
                TokenKind::Comment => style(token.text).dim(),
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

    /// Recolours the input after a keystroke only while it is short. Redrawing everything for each
    /// character would make it slow to paste a long statement.
    fn highlight_char(&self, text: &str, cursor: usize, kind: CmdKind) -> bool {
        let is_short = text.len() < 1000 && text.lines().count() < 20;
        kind == CmdKind::Other && cursor > 0 && is_short && console::colors_enabled()
    }
}
