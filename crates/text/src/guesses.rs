//! What was guessed, in words.

use serde::{Deserialize, Serialize};

/// A sentence about a guess.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guess {
    pub text: String,
    /// A doubtful guess is a warning, and any other a note.
    pub is_doubtful: bool,
    /// Only a query that reads this column needs to hear of it.
    pub column: Option<String>,
}

/// Remarks on one file or column, each with the setting that overrides its guess.
#[derive(Debug, Default)]
pub(super) struct Guesses(Vec<(&'static str, Guess)>);

impl Guesses {
    pub fn note(&mut self, setting: &'static str, text: String) {
        self.add(false, setting, text);
    }

    pub fn warn(&mut self, setting: &'static str, text: String) {
        self.add(true, setting, text);
    }

    pub fn add(&mut self, is_doubtful: bool, setting: &'static str, text: String) {
        let guess = Guess {
            text,
            is_doubtful,
            column: None,
        };
        self.0.push((setting, guess));
    }

    /// Takes over the remarks on a column.
    pub fn extend_for(&mut self, column: &str, mut other: Self) {
        for (_, guess) in &mut other.0 {
            guess.column = Some(column.to_owned());
        }
        self.0.extend(other.0);
    }
}

/// Remarks on a table. What is alike in many files is said of the first.
#[derive(Default)]
pub(super) struct Summary(Vec<Entry>);

struct Entry {
    setting: &'static str,
    guess: Guess,
    file: Option<String>,
    other_files: usize,
}

impl Summary {
    pub fn add(&mut self, file: Option<&str>, guesses: Guesses) {
        let earlier = if file.is_some() { self.0.len() } else { 0 };
        for (setting, guess) in guesses.0 {
            let is_alike = |entry: &&mut Entry| {
                (entry.setting, entry.guess.is_doubtful, &entry.guess.column)
                    == (setting, guess.is_doubtful, &guess.column)
            };
            match self.0[..earlier].iter_mut().find(is_alike) {
                Some(entry) => entry.other_files += 1,
                None => self.0.push(Entry {
                    setting,
                    guess,
                    file: file.map(str::to_owned),
                    other_files: 0,
                }),
            }
        }
    }

    pub fn finish(self) -> Vec<Guess> {
        let finish = |entry: Entry| {
            let subject = match (&entry.file, &entry.guess.column) {
                (Some(file), _) => format!("In {file},"),
                (None, Some(column)) => format!("Column {column}"),
                (None, None) => "In this table,".to_owned(),
            };
            let others = match entry.other_files {
                0 => String::new(),
                count => format!(", and likewise {count} more times in other files"),
            };
            let text = format!(
                "{subject} {}{others} (see skyline.text.{}).",
                entry.guess.text, entry.setting
            );
            Guess {
                text,
                ..entry.guess
            }
        };
        self.0.into_iter().map(finish).collect()
    }
}

/// A piece of a file, short and printable enough for a message.
pub(super) fn quoted(text: &str) -> String {
    const MOST: usize = 40;
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let shown: String = text.chars().take(MOST).map(printable).collect();
    let more = if text.chars().nth(MOST).is_some() {
        "..."
    } else {
        ""
    };
    format!("'{shown}{more}'")
}
