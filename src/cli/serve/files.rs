//! The files that the server reads when it starts, and again at each reload.

use std::io::Read;
use std::path::Path;
use std::{fmt, fs};

use datafusion::common::{Result, exec_datafusion_err};

use crate::cli::script::Script;

/// A file that a flag names.
pub(super) struct ConfigFile {
    path: Box<Path>,
    /// The bytes of standard input or of a pipe, which can be read only once.
    kept: Option<Vec<u8>>,
}

impl ConfigFile {
    /// Takes the file at `path`, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let (path, kept) = (path.into(), None);
        let mut file = Self { path, kept };
        if file.is_standard_input() {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            file.kept = Some(bytes);
        } else if !file.path.is_file() {
            file.kept = Some(file.bytes()?);
        }
        Ok(file)
    }

    /// Reads the file as SQL.
    pub fn script(&self) -> Result<Script> {
        Script::decode(&self.bytes()?, self.to_string())
    }

    /// Reads the file as text with `\n` between its lines. Unlike [`Self::script`], this shows no
    /// part of the text in a warning or an error.
    pub fn secret_text(&self) -> Result<String> {
        let (text, _guess) = skyline_text::decode(&self.bytes()?)
            .map_err(|_| exec_datafusion_err!("cannot read {self}: it is not text"))?;
        Ok(Script::new(&text, None).text)
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        let read = self.kept.clone().map_or_else(|| fs::read(&self.path), Ok);
        read.map_err(|error| exec_datafusion_err!("cannot read {self}: {error}"))
    }

    fn is_standard_input(&self) -> bool {
        self.path.as_os_str() == "-"
    }
}

impl fmt::Display for ConfigFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_standard_input() {
            true => f.write_str("standard input"),
            false => write!(f, "{}", self.path.display()),
        }
    }
}
