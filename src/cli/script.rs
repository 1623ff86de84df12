//! Loads SQL text, and normalizes the encodings and line endings that editors save files with.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err};

/// Where a script comes from: the text of a `-c` flag, or the file of a `-f` flag.
#[derive(Clone)]
pub(crate) enum ScriptSource {
    Text(String),
    File(PathBuf),
}

impl ScriptSource {
    pub fn load(&self) -> Result<Script> {
        match self {
            Self::Text(text) => Ok(Script::new(text, None)),
            Self::File(path) => Script::read(path),
        }
    }
}

/// The text of any number of SQL statements.
pub(crate) struct Script {
    /// The SQL, without byte-order marks and with `\n` between lines.
    pub text: String,
    /// The name that error messages give the script's file, if it came from one.
    pub file: Option<String>,
}

impl Script {
    /// Normalizes `text`: drops byte-order marks and a final DOS end-of-file character, and turns
    /// every line ending into `\n`.
    pub fn new(text: &str, file: Option<String>) -> Self {
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\x1a')
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            // Concatenated files have a byte-order mark at the start of each part.
            .replace("\n\u{feff}", "\n");
        Self { text, file }
    }

    /// Reads a script from `path`, or from standard input for `-`. Prints a warning if the encoding
    /// had to be guessed.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let (name, read) = match path.to_str() {
            Some("-") => (
                "standard input".into(),
                std::io::stdin().read_to_end(&mut bytes),
            ),
            _ => {
                let read =
                    std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes));
                (path.display().to_string(), read)
            }
        };
        read.map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))?;
        Self::decode(&bytes, name)
    }

    /// Decodes the bytes of the file `name`. Prints a warning if the encoding had to be guessed.
    pub fn decode(bytes: &[u8], name: String) -> Result<Self> {
        let (text, guess) = skyline_text::decode(bytes)
            .map_err(|error| error.context(format!("cannot read {name}")))?;
        if let Some(guess) = guess {
            writeln!(
                std::io::stderr(),
                "Warning: In {name}, {guess}. If that is wrong, save it as UTF-8."
            )?;
        }
        Ok(Self::new(&text, Some(name)))
    }
}
