//! SQL text, from files as editors save them.

use std::io::Read;
use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err, exec_err};

#[derive(Clone)]
pub(super) enum Source {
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

pub(super) struct Script {
    /// Without a byte-order mark, and with `\n` between lines.
    pub text: String,
    pub file: Option<String>,
}

impl Script {
    pub fn new(text: &str, file: Option<String>) -> Self {
        let text = text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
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
        match decode(&bytes) {
            Ok(text) => Ok(Self::new(&text, Some(name))),
            Err(line) => {
                exec_err!("line {line} of {name} is not UTF-8 text: save the file as UTF-8")
            }
        }
    }
}

/// UTF-16 if a byte-order mark says so, else UTF-8. The error is the line at fault.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let line_of = |valid: &[u8]| 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        // UTF-16 without the mark would pass for UTF-8.
        [0, ..] | [_, 0, ..] => return Err(1),
        _ => {
            let text =
                std::str::from_utf8(bytes).map_err(|error| line_of(&bytes[..error.valid_up_to()]));
            return text.map(str::to_owned);
        }
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16(&units).map_err(|_| 1)
}
