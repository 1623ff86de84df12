//! Puts the guesses of an inspection into words for the user.
//!
//! The code that makes a guess adds a clause without a subject to a `Guesses`. `GuessSummary`
//! gathers the clauses of all files and columns, and completes each to a sentence:
//!
//! ```text
//! In offers.csv, fields are separated by ';' (see skyline.text.delimiter).
//! `--subject---' `---------clause----------' `-------the setting--------'
//! ```

use serde::{Deserialize, Serialize};

/// A message that tells the user of one guess about a file or a column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guess {
    /// The message, which names the setting that overrides the guess.
    pub text: String,
    /// Whether the guess may well be wrong. A doubtful guess is shown as a warning, and any other
    /// as a note.
    pub is_doubtful: bool,
    /// The column that the guess is about, if any. Only a query that reads this column needs to
    /// show the guess.
    pub column: Option<String>,
}

/// The guesses about one file, column or table, each with the name of the setting that overrides
/// it. Their texts are still clauses without a subject.
#[derive(Debug, Default)]
pub(super) struct Guesses(Vec<(&'static str, Guess)>);

impl Guesses {
    /// Adds a guess that is very likely right.
    pub fn note(&mut self, setting: &'static str, text: String) {
        self.add(false, setting, text);
    }

    /// Adds a doubtful guess.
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

    /// Takes over the guesses in `other`, and marks them as being about `column`.
    pub fn extend_for(&mut self, column: &str, mut other: Self) {
        for (_, guess) in &mut other.0 {
            guess.column = Some(column.to_owned());
        }
        self.0.extend(other.0);
    }
}

/// The guesses about a whole table. A guess that is alike in many files is stated for the first
/// file only, with a count of the others.
#[derive(Default)]
pub(super) struct GuessSummary(Vec<SummaryEntry>);

/// One message of a `GuessSummary`.
struct SummaryEntry {
    setting: &'static str,
    guess: Guess,
    /// The first file for which the guess was made. `None` for a guess about a column or the table.
    file: Option<String>,
    /// The number of times that a like guess was made for later files.
    other_files: usize,
}

impl GuessSummary {
    /// Adds the guesses about `file`, or with `None` those about the table and its columns.
    pub fn add(&mut self, file: Option<&str>, guesses: Guesses) {
        // Only the guesses of earlier files count as repeats. Two guesses about one file are both
        // stated, as is every guess about the table.
        let earlier = if file.is_some() { self.0.len() } else { 0 };
        for (setting, guess) in guesses.0 {
            let is_alike = |entry: &&mut SummaryEntry| {
                (entry.setting, entry.guess.is_doubtful, &entry.guess.column)
                    == (setting, guess.is_doubtful, &guess.column)
            };
            match self.0[..earlier].iter_mut().find(is_alike) {
                Some(entry) => entry.other_files += 1,
                None => self.0.push(SummaryEntry {
                    setting,
                    guess,
                    file: file.map(str::to_owned),
                    other_files: 0,
                }),
            }
        }
    }

    /// Completes each clause to a sentence, with its subject and its setting.
    pub fn finish(self) -> Vec<Guess> {
        let finish = |entry: SummaryEntry| {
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

/// Quotes text from a file for a message: shortened, and with spaces for control characters.
pub(super) fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 40;
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let shown: String = text.chars().take(MAX_CHARS).map(printable).collect();
    let more = if text.chars().nth(MAX_CHARS).is_some() {
        "..."
    } else {
        ""
    };
    format!("'{shown}{more}'")
}
