//! A place in a store, from a name as a user or a log writes it.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::path::Path;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::stores::kind_of;
use skyline_scan::key_path;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address {
    pub store: Arc<ObjectStoreUrl>,
    pub path: Path,
}

fn invalid<E>(_: E) -> DataFusionError {
    plan_datafusion_err!("it is not a valid path or URL")
}

impl Address {
    /// Every character of the name stands for itself, in a key on S3 as in a local path. Only a
    /// `file:` or web URL has escapes.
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
                // Parsing it again resolves `..`.
                Self::of_url(url.as_str())
            }
        }
    }

    pub fn of_url(text: &str) -> Result<Self> {
        let url = Url::parse(text).map_err(invalid)?;
        let mut key = percent_decode_str(url.path())
            .decode_utf8()
            .map_err(invalid)?
            .into_owned();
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

    /// With `/` for each `//`.
    pub fn collapsed(&self) -> Self {
        self.at(Path::from_iter(self.path.parts()))
    }

    /// In the same store.
    pub fn at(&self, path: Path) -> Self {
        let store = self.store.clone();
        Self { store, path }
    }

    pub fn join(&self, below: &str) -> Result<Self> {
        Ok(self.at(key_path(&format!("{}/{below}", self.path))?))
    }

    pub fn parent(&self) -> Option<Self> {
        self.path.parent().map(|parent| self.at(parent))
    }

    /// The last part, without a URL's query.
    pub fn name(&self) -> &str {
        let name = self.path.filename().unwrap_or_default();
        match self.is_web() {
            true => name.split('?').next().unwrap_or_default(),
            false => name,
        }
    }

    /// What follows this folder in the path of a file under it.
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
        kind_of(self.store_url()) == Some("http")
    }

    /// As a URL, with escapes.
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
        match self.is_local() {
            true => write!(f, "/{}", self.path),
            false => write!(f, "{}{}", self.store, self.path),
        }
    }
}
