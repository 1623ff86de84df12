//! The format of a file, from its name and, for CSV, its first line.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::execution::SessionState;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

const SNIFFED_BYTES: u64 = 64 << 10;

/// In order of preference, for a folder that holds several.
const EXTENSIONS: [(&str, &str); 10] = [
    ("parquet", "parquet"),
    ("parq", "parquet"),
    ("pq", "parquet"),
    ("csv", "csv"),
    ("tsv", "csv"),
    ("arrow", "arrow"),
    ("ndjson", "json"),
    ("jsonl", "json"),
    ("json", "json"),
    ("txt", "csv"),
];
const COMPRESSIONS: [&str; 4] = ["gz", "bz2", "xz", "zst"];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Kind {
    /// An index into `EXTENSIONS`.
    extension: usize,
    compression: Option<&'static str>,
}

impl Kind {
    pub fn of(path: &str) -> Option<Self> {
        let path = path.to_lowercase();
        let (stem, last) = path.rsplit_once('.')?;
        let compression = COMPRESSIONS.into_iter().find(|known| *known == last);
        let last = if compression.is_some() {
            stem.rsplit_once('.')?.1
        } else {
            last
        };
        let extension = EXTENSIONS.iter().position(|known| known.0 == last)?;
        Some(Self {
            extension,
            compression,
        })
    }

    pub fn name(self) -> &'static str {
        EXTENSIONS[self.extension].1
    }

    pub fn is_parquet(self) -> bool {
        self.name() == "parquet"
    }

    pub fn suffix(self) -> String {
        let compression = self
            .compression
            .map(|c| format!(".{c}"))
            .unwrap_or_default();
        format!(".{}{compression}", EXTENSIONS[self.extension].0)
    }

    pub async fn format(
        self,
        state: &SessionState,
        store: &Arc<dyn ObjectStore>,
        first: &ObjectMeta,
    ) -> Result<Arc<dyn FileFormat>> {
        let mut options = HashMap::new();
        let mut set =
            |key: &str, value: &str| options.insert(format!("format.{key}"), value.to_owned());
        if self.name() == "csv" {
            // Without this, a large file is split at line ends, also those inside quotes.
            set("newlines_in_values", "true");
            set("schema_infer_max_rec", "10000");
            let head = match self.compression {
                None => {
                    store
                        .get_range(&first.location, 0..first.size.min(SNIFFED_BYTES))
                        .await?
                }
                Some(_) => if self.suffix().starts_with(".tsv") {
                    "\t"
                } else {
                    ","
                }
                .into(),
            };
            set("delimiter", delimiter(&head)?);
        }
        if let Some(compression) = self.compression {
            set("compression", compression);
        }
        let factory = state.get_file_format_factory(self.name());
        factory
            .ok_or_else(|| plan_datafusion_err!("{} is not supported", self.name()))?
            .create(state, &options)
    }
}

/// The separator that is commonest in the header, outside quotes.
fn delimiter(head: &[u8]) -> Result<&'static str> {
    if matches!(
        head,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    ) {
        return plan_err!("the file is UTF-16 text: save it as UTF-8");
    }
    let head = String::from_utf8_lossy(head);
    let header = head
        .trim_start_matches(['\u{feff}', '\r', '\n'])
        .split(['\r', '\n'])
        .next()
        .unwrap_or_default();
    if header.trim_start_matches('"').starts_with("sep=") {
        return plan_err!("the first line must be the header: remove the line \"{header}\"");
    }
    let unquoted: String = header.split('"').step_by(2).collect();
    // Of equals, the last is taken.
    let commonest = ["|", "\t", ";", ","]
        .into_iter()
        .max_by_key(|one| unquoted.matches(one).count());
    Ok(commonest.unwrap_or(","))
}
