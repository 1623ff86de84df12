//! Addresses of files and folders, parsed from names as a user or a table's log writes them.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::path::Path;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::stores::store_kind;
use skyline_scan::key_path;

/// The place of a file or a folder: a store, and a path in that store.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address {
    /// The scheme and the bucket or host, such as `s3://lake/`, or `file:///` for local disk.
    pub store: Arc<ObjectStoreUrl>,
    /// The key in the store, without escapes. The query of a web URL is kept at its end.
    pub path: Path,
}

fn invalid<E>(_: E) -> DataFusionError {
    plan_datafusion_err!("it is not a valid path or URL")
}

impl Address {
    /// Parses a local path or a URL. A relative path starts at the working directory.
    ///
    /// Every character of the name stands for itself, in a key on S3 as in a local path. Only a
    /// `file:` or web URL has percent escapes.
    pub fn parse(name: &str) -> Result<Self> {
        match name.split_once("://") {
            Some(("file" | "http" | "https", _)) => Self::of_url(name),
            Some((scheme, rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                Ok(Self {
                    store: Arc::new(
                        ObjectStoreUrl::parse(format!("{scheme}://{bucket}")).map_err(invalid)?,
                    ),
                    path: key_path(key)?,
                })
            }
            None => {
                let url = Url::from_file_path(std::path::absolute(name)?).map_err(invalid)?;
                // Parsing the URL's text again resolves any `..` in the path.
                Self::of_url(url.as_str())
            }
        }
    }

    /// Parses a URL whose path has percent escapes, whatever its scheme.
    pub fn of_url(text: &str) -> Result<Self> {
        let url = Url::parse(text).map_err(invalid)?;
        let mut key = percent_decode_str(url.path())
            .decode_utf8()
            .map_err(invalid)?
            .into_owned();
        // A store's path has no place for a query, so the query joins the file's name.
        // `stores::web` splits it off again for each request.
        if let Some(query) = url.query() {
            key = format!("{key}?{}", query.replace('/', "%2F"));
        }
        let is_local = url.scheme() == "file";
        let store = if is_local {
            "file://"
        } else {
            &url[..Position::BeforePath]
        };
        let address = Self {
            store: Arc::new(ObjectStoreUrl::parse(store)?),
            path: key_path(&key)?,
        };
        Ok(if is_local {
            address.collapsed()
        } else {
            address
        })
    }

    /// Returns this address with `/` in place of each `//`.
    pub fn collapsed(&self) -> Self {
        self.at(Path::from_iter(self.path.parts()))
    }

    /// Returns the address of `path` in the same store.
    pub fn at(&self, path: Path) -> Self {
        let store = self.store.clone();
        Self { store, path }
    }

    /// Returns the address of the relative path `below` under this folder.
    pub fn join(&self, below: &str) -> Result<Self> {
        Ok(self.at(key_path(&format!("{}/{below}", self.path))?))
    }

    pub fn parent(&self) -> Option<Self> {
        self.path.parent().map(|parent| self.at(parent))
    }

    /// Returns the last part of the path, without a web URL's query.
    pub fn name(&self) -> &str {
        let name = self.path.filename().unwrap_or_default();
        match self.is_web() {
            true => name.split('?').next().unwrap_or_default(),
            false => name,
        }
    }

    /// Returns the path of `file` relative to this folder, or `""` if `file` does not start with
    /// the folder's path.
    pub fn below<'a>(&self, file: &'a Path) -> &'a str {
        let rest = file
            .as_ref()
            .strip_prefix(self.path.as_ref())
            .unwrap_or_default();
        rest.trim_start_matches('/')
    }

    pub fn store_url(&self) -> &Url {
        self.store.as_ref().as_ref()
    }

    pub fn is_local(&self) -> bool {
        self.store_url().scheme() == "file"
    }

    pub fn is_web(&self) -> bool {
        store_kind(self.store_url()) == Some("http")
    }

    /// Returns this address as a URL with escapes. The URL of a folder ends in a slash.
    pub fn url(&self, is_folder: bool) -> Url {
        let mut url = self.store_url().clone();
        let slash = if is_folder && !self.path.is_root() {
            "/"
        } else {
            ""
        };
        url.set_path(&format!(
            "{}{slash}",
            self.path.as_ref().replace('%', "%25")
        ));
        url
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let store = self.store_url();
        #[cfg(feature = "catalogs")]
        let store = crate::stores::scope::without(store);
        match self.is_local() {
            true => write!(f, "/{}", self.path),
            false => write!(f, "{store}{}", self.path),
        }
    }
}
