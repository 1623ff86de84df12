//! SQL text, from files as editors save them.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err};

#[derive(Clone)]
pub(crate) enum Source {
    Text(String),
    File(PathBuf),
}

impl Source {
    pub fn load(&self) -> Result<Script> {
        match self {
            Self::Text(text) => Ok(Script::new(text, None)),
            Self::File(path) => Script::read(path),
        }
    }
}

pub(crate) struct Script {
    /// Without a byte-order mark, and with `\n` between lines.
    pub text: String,
    pub file: Option<String>,
}

impl Script {
    pub fn new(text: &str, file: Option<String>) -> Self {
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\x1a')
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            // Scripts that were joined have a mark in the middle.
            .replace("\n\u{feff}", "\n");
        Self { text, file }
    }

    /// `-` is standard input.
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
        let (text, guess) = skyline_text::decode(&bytes)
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
