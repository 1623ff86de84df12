//! The files that a path, a folder or a pattern stands for.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::{ObjectMeta, ObjectStore};
use url::Url;

use super::format::Kind;

/// What Hive writes for NULL.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

pub(super) struct Listing {
    pub store: Arc<dyn ObjectStore>,
    /// Sorted, not empty, and all of one kind.
    pub files: Vec<ObjectMeta>,
    pub kind: Kind,
    /// With `extension`, these make a listing table find just those files.
    pub paths: Vec<ListingTableUrl>,
    pub extension: String,
}

impl Listing {
    pub async fn find(name: &str, state: &SessionState) -> Result<Self> {
        let (base, pattern) = split_pattern(name)?;
        let base = location(base)?.with_table_ref(TableReference::bare(name));
        let store = state.runtime_env().object_store(&base)?;
        let mut all: Vec<_> = base
            .list_all_files(state, store.as_ref(), "")
            .await?
            .try_collect()
            .await?;
        if all.is_empty() {
            return plan_err!("there is no such file, and no folder with files in it");
        }
        all.retain(|file| file.size > 0);
        all.sort_by(|a, b| a.location.cmp(&b.location));

        let mut files = all.clone();
        files.retain(|file| {
            pattern
                .as_ref()
                .is_none_or(|pattern| matches(pattern, &relative(&base, file)))
        });
        let kind_of = |file: &ObjectMeta| match file.location.filename() {
            Some(name) if name.contains('.') => Kind::of(name),
            _ => Some(Kind::PARQUET),
        };
        let named = files
            .iter()
            .filter_map(|file| Kind::of(file.location.as_ref()))
            .min();
        let kind = named.unwrap_or(Kind::PARQUET);
        // Beside named files, one without an extension is taken for a README or the like.
        if named.is_some() {
            let is_alike = |other: Kind| {
                other == kind || (other.name(), kind.name()) == ("parquet", "parquet")
            };
            files.retain(|file| Kind::of(file.location.as_ref()).is_some_and(is_alike));
        } else if files.len() > 1 {
            files.retain(|file| kind_of(file).is_some());
        }
        if files.is_empty() {
            return plan_err!("it has no Parquet, CSV, JSON or Arrow file that is not empty");
        }

        let selects = |suffix: &String| {
            all.iter()
                .filter(|f| f.location.as_ref().ends_with(suffix))
                .eq(&files)
        };
        let (paths, extension) = match [kind.suffix(), String::new()].into_iter().find(selects) {
            Some(suffix) => (vec![base], suffix),
            None => (
                files
                    .iter()
                    .map(|file| of_file(&base, file))
                    .collect::<Result<_>>()?,
                String::new(),
            ),
        };
        Ok(Self {
            store,
            files,
            kind,
            paths,
            extension,
        })
    }

    /// The columns given by folders named `key=value`.
    pub fn partition_columns(&self) -> Result<Vec<(String, DataType)>> {
        let [base] = self.paths.as_slice() else {
            return Ok(Vec::new());
        };
        let folders: BTreeSet<Vec<(&str, &str)>> = (self.files.iter())
            .map(|file| {
                let mut parts = relative(base, file);
                parts.pop();
                parts
                    .into_iter()
                    .map_while(|folder| folder.split_once('='))
                    .collect()
            })
            .collect();
        let keys = |folder: &[(&str, &str)]| {
            folder
                .iter()
                .map(|(key, _)| key.to_string())
                .collect::<Vec<_>>()
        };
        let first = folders
            .first()
            .map(|folder| keys(folder))
            .unwrap_or_default();
        // DataFusion would silently leave out the files that do not fit.
        if let Some(other) = folders
            .iter()
            .map(|folder| keys(folder))
            .find(|other| *other != first)
        {
            return plan_err!("some files are partitioned by {first:?}, and others by {other:?}");
        }
        // `month=01` stays text, or `WHERE month = 1` would look for the folder `month=1`.
        let is_integer = |value: &str| {
            value
                .parse::<i64>()
                .is_ok_and(|number| number.to_string() == value)
        };
        let column = |(depth, key): (usize, String)| {
            let mut values = folders
                .iter()
                .map(|folder| folder[depth].1)
                .filter(|&v| v != NULL_PARTITION);
            (
                key,
                if values.all(is_integer) {
                    DataType::Int64
                } else {
                    DataType::Utf8
                },
            )
        };
        Ok(first.into_iter().enumerate().map(column).collect())
    }
}

/// The folder before the first wildcard, and the pattern below it.
fn split_pattern(name: &str) -> Result<(&str, Option<Pattern>)> {
    let Some(wildcard) = name
        .find(['*', '?', '['])
        .filter(|_| !std::path::Path::new(name).exists())
    else {
        return Ok((name, None));
    };
    let (base, pattern) = name.split_at(name[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
    // A pattern for folders stands for all that is in them.
    let below = if pattern.ends_with('/') { "**/*" } else { "" };
    let pattern = Pattern::new(&format!("{pattern}{below}"))
        .map_err(|error| plan_datafusion_err!("{error}"))?;
    Ok((if base.is_empty() { "./" } else { base }, Some(pattern)))
}

/// Every character of the name stands for itself, in a key on S3 as in a local path.
fn location(name: &str) -> Result<ListingTableUrl> {
    let invalid = || plan_datafusion_err!("it is not a valid path or URL");
    let url = match name.split_once("://") {
        Some(("file", _)) => Url::parse(name).map_err(|_| invalid())?,
        Some((scheme, rest)) => {
            let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
            with_key(
                Url::parse(&format!("{scheme}://{bucket}/")).map_err(|_| invalid())?,
                key,
            )
        }
        None => {
            let path = std::path::absolute(name)?;
            let url = if path.is_dir() {
                Url::from_directory_path(path)
            } else {
                Url::from_file_path(path)
            };
            // Parsing it again resolves `..`.
            Url::parse(url.map_err(|()| invalid())?.as_str()).map_err(|_| invalid())?
        }
    };
    ListingTableUrl::try_new(url, None)
}

fn with_key(mut url: Url, key: &str) -> Url {
    url.set_path(&key.replace('%', "%25"));
    url
}

fn of_file(base: &ListingTableUrl, file: &ObjectMeta) -> Result<ListingTableUrl> {
    ListingTableUrl::try_new(
        with_key(base.get_url().clone(), file.location.as_ref()),
        None,
    )
}

fn relative<'a>(base: &'a ListingTableUrl, file: &'a ObjectMeta) -> Vec<&'a str> {
    base.strip_prefix(&file.location)
        .into_iter()
        .flatten()
        .collect()
}

/// As in a shell, but a pattern need not mention folders named `key=value`.
fn matches(pattern: &Pattern, parts: &[&str]) -> bool {
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    let partitions = parts
        .iter()
        .take(parts.len().saturating_sub(1))
        .take_while(|part| part.contains('='));
    [0, partitions.count()]
        .into_iter()
        .any(|skip| pattern.matches_with(&parts[skip..].join("/"), options))
}
