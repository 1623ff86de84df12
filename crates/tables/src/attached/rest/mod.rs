//! A client of Iceberg's REST protocol, for the four routes that reading needs:
//!
//! ```text
//! GET /v1/config?warehouse=..                        once, for the prefix and other properties
//! GET /v1/{prefix}/namespaces?parent=..              in pages, for each level
//! GET /v1/{prefix}/namespaces/{namespace}/tables     in pages
//! GET /v1/{prefix}/namespaces/{namespace}/tables/t   the metadata, and credentials for its store
//! ```

mod auth;
mod storage;
mod vended;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::logical_expr::TableType;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::{Method, Request, StatusCode};
use serde_json::Value;
use tokio::sync::OnceCell;
use url::Url;

use self::auth::Auth;
use self::storage::StorageConfig;
use self::vended::TableAccess;
use super::http::{Http, Pages, Reply, escaped, form};
use super::options::{Options, web_url};
use super::{CatalogClient, Need, REQUESTS_AT_ONCE, TableEntry, address};
use crate::stores::Stores;

/// The time before their expiry at which tokens and credentials are renewed.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);
/// The number of levels that a namespace may have, which ends the listing of a faulty catalog.
const MAX_LEVELS: usize = 32;

type Properties = BTreeMap<String, String>;
/// The levels of a namespace's name, such as `["sales", "emea"]`.
type Namespace = Vec<String>;

/// Returns when to renew what ends at `expiry`. What is short-lived is renewed halfway.
fn renewal_time(expiry: SystemTime) -> SystemTime {
    let left = expiry.duration_since(SystemTime::now()).unwrap_or_default();
    expiry - RENEWAL_MARGIN.min(left / 2)
}

/// Returns the URL of `path` under `base`. The path must have its percent escapes.
fn below(base: &Url, path: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
    url
}

/// Converts a JSON object of properties. Some servers give a number or a boolean for a string.
fn properties(object: &Value) -> Properties {
    let pairs = object.as_object().into_iter().flatten();
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    let given = pairs.filter(|(_, value)| !value.is_null());
    given
        .map(|(key, value)| (key.clone(), text(value)))
        .collect()
}

/// Returns whether `reply` is the catalog's own word that something does not exist. A bare 404 may
/// come from a proxy whose catalog is gone.
fn is_absent(reply: &Reply) -> bool {
    let is_of_catalog = !reply.body["error"].is_null() || reply.body["message"].is_string();
    reply.status == StatusCode::NOT_FOUND
        && is_of_catalog
        && !reply.error_name().contains("Warehouse")
}

/// Returns whether `reply` says that a namespace, which has just been listed, is gone.
fn is_dropped(reply: &Reply) -> bool {
    is_absent(reply) && reply.error_name().contains("Namespace")
}

/// The connection to a REST catalog.
struct RestApi {
    http: Http,
    auth: Auth,
    endpoint: Url,
    warehouse: String,
    /// The prefix that the user gave.
    prefix: Option<String>,
    config: OnceCell<Config>,
}

/// What `/v1/config` says.
struct Config {
    /// The URL under which `namespaces` lies.
    base: Url,
    /// What stands between the levels of a namespace in a URL, without escapes.
    separator: String,
    properties: Properties,
}

impl Config {
    /// Returns the URL of the tables of `namespace`, or `None` if no URL can name them.
    fn tables(&self, namespace: &[String]) -> Option<Url> {
        let name = segment(&namespace.join(&self.separator))?;
        Some(below(&self.base, &format!("namespaces/{name}/tables")))
    }
}

/// Returns `name` as one segment of a path, or `None` if it would lead to another route.
fn segment(name: &str) -> Option<String> {
    (!["", ".", ".."].contains(&name)).then(|| escaped(name))
}

impl RestApi {
    /// Returns the catalog's configuration, which is fetched the first time.
    async fn config(&self) -> Result<&Config> {
        self.config.get_or_try_init(|| self.fetch_config()).await
    }

    async fn fetch_config(&self) -> Result<Config> {
        let mut url = below(&self.endpoint, "v1/config");
        if !self.warehouse.is_empty() {
            url.set_query(Some(&form(&[("warehouse", &self.warehouse)])));
        }
        let request = || Ok(Request::new(Method::GET, url.clone()));
        let body = self.http.body(self.auth.send(&self.http, request).await?)?;

        // The user's options rank between the catalog's defaults and its overrides.
        let mut all = properties(&body["defaults"]);
        all.insert("uri".into(), self.endpoint.to_string());
        all.extend(self.prefix.clone().map(|prefix| ("prefix".into(), prefix)));
        all.extend(properties(&body["overrides"]));

        let uri = web_url("the catalog's own uri", &all["uri"])?;
        if self.endpoint.scheme() == "https" && uri.scheme() != "https" {
            let what =
                format!("says that it is at {uri}, where credentials would not be encrypted");
            return Err(self.http.error(ErrorKind::InvalidData, what));
        }
        // A prefix comes with its escapes, and may have several segments.
        let prefix = all.get("prefix").map_or("", |text| text.trim_matches('/'));
        let separator = all
            .get("namespace-separator")
            .filter(|text| !text.is_empty());
        let separator = percent_decode_str(separator.map_or("%1F", String::as_str));
        Ok(Config {
            base: below(&uri, &format!("v1/{prefix}")),
            separator: separator.decode_utf8_lossy().into(),
            properties: all,
        })
    }

    /// Sends a `GET`, with the headers that the configuration asks for. If `wants_credentials` is
    /// true, the catalog is told that it may hand out credentials for the store.
    async fn get(&self, url: &Url, wants_credentials: bool) -> Result<Reply> {
        let config = self.config().await?;
        let request = || {
            let mut request = Request::new(Method::GET, url.clone());
            for (key, value) in &config.properties {
                if let Some(name) = key.strip_prefix("header.") {
                    self.http.set_header(&mut request, name, value)?;
                }
            }
            if wants_credentials {
                let name = "x-iceberg-access-delegation";
                (self.http).set_header(&mut request, name, "vended-credentials")?;
            }
            Ok(request)
        };
        self.auth.send(&self.http, request).await
    }

    /// Returns the items under `key` in all pages of a listing. It has none if the first page gets
    /// a reply for which `is_empty` holds.
    async fn list(
        &self,
        mut url: Url,
        parent: Option<&str>,
        key: &str,
        is_empty: fn(&Reply) -> bool,
    ) -> Result<Vec<Value>> {
        let (mut items, mut pages) = (Vec::new(), Pages::default());
        loop {
            let query = [("parent", parent), ("pageToken", pages.token.as_deref())];
            let query = query.iter().filter_map(|pair| Some((pair.0, pair.1?)));
            let query = form(&query.collect::<Vec<_>>());
            url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
            let reply = self.get(&url, false).await?;
            if pages.token.is_none() && is_empty(&reply) {
                return Ok(items);
            }
            let mut body = self.http.body(reply)?;
            match body[key].take() {
                Value::Array(page) => items.extend(page),
                Value::Null if body["error"].is_null() => {}
                _ => return Err(self.http.malformed(&format!("no list of {key}"))),
            }
            if !pages.advance(&body["next-page-token"], &self.http)? {
                return Ok(items);
            }
        }
    }

    /// Lists the namespaces directly under `parent`, which is empty for the top level.
    async fn children(&self, parent: Namespace) -> Result<Vec<Namespace>> {
        let config = self.config().await?;
        let (url, name) = (
            below(&config.base, "namespaces"),
            parent.join(&config.separator),
        );
        // A catalog without nested namespaces may refuse the question.
        let has_none = |reply: &Reply| {
            let is_refused = matches!(reply.status.as_u16(), 400 | 406 | 501);
            is_absent(reply) || is_refused && !reply.is_transient()
        };
        let listed = match parent.len() {
            0 => self.list(url, None, "namespaces", |_| false).await?,
            1 => self.list(url, Some(&name), "namespaces", has_none).await?,
            _ => {
                self.list(url, Some(&name), "namespaces", is_dropped)
                    .await?
            }
        };
        let mut children: Vec<Namespace> = serde_json::from_value(listed.into())
            .map_err(|_| self.http.malformed("a namespace that is no list of names"))?;
        // Other such catalogs ignore the parent, and list the top level again.
        children.retain(|child| child.len() > parent.len() && child.starts_with(&parent));
        match children.iter().any(|child| child.len() > MAX_LEVELS) {
            true => Err(self.http.malformed("namespaces that are nested too deeply")),
            false => Ok(children),
        }
    }

    /// Returns how to reach the store of the table that `body` is the loaded form of.
    async fn storage(&self, body: &Value) -> Result<StorageConfig> {
        Ok(StorageConfig::new(&self.config().await?.properties, body))
    }
}

/// An attached REST catalog.
pub(super) struct RestCatalog {
    api: Arc<RestApi>,
    stores: Arc<Stores>,
    /// Whether what the catalog says about stores is used.
    is_delegated: bool,
    /// The namespaces of the latest listing. Only they tell `["a.b"]` from `["a", "b"]`.
    listed: Mutex<BTreeSet<Namespace>>,
    /// The access of each table that has come with credentials or an endpoint, by the table's URL.
    access: Mutex<HashMap<Url, Arc<TableAccess>>>,
}

impl RestCatalog {
    /// Checks the options. No request is sent yet.
    pub fn new(
        name: &str,
        warehouse: &str,
        mut options: Options,
        stores: &Arc<Stores>,
    ) -> Result<Self> {
        let Some(endpoint) = options.url("ENDPOINT")? else {
            return plan_err!(
                "TYPE iceberg needs the option ENDPOINT, the URL of the REST catalog"
            );
        };
        let mode = options.choice("ACCESS_DELEGATION_MODE", &["vended_credentials", "none"])?;
        let api = RestApi {
            prefix: options.take("PREFIX"),
            auth: Auth::new(options, &endpoint, warehouse, stores)?,
            http: Http::new(name)?,
            endpoint,
            warehouse: warehouse.into(),
            config: OnceCell::new(),
        };
        Ok(Self {
            api: Arc::new(api),
            stores: stores.clone(),
            is_delegated: mode != Some("none"),
            listed: Mutex::default(),
            access: Mutex::default(),
        })
    }

    /// Returns the listed namespaces that SQL calls `name`.
    fn listed_as(&self, name: &str) -> Vec<Namespace> {
        let listed = self.listed.lock();
        let found = listed.iter().filter(|levels| levels.join(".") == name);
        found.cloned().collect()
    }

    async fn load_from(
        &self,
        namespace: &[String],
        table: &str,
        need: Need,
    ) -> Result<Option<TableEntry>> {
        let config = self.api.config().await?;
        let Some((tables, table)) = config.tables(namespace).zip(segment(table)) else {
            return Ok(None);
        };
        let (url, is_delegated) = (
            below(&tables, &table),
            self.is_delegated && need == Need::Rows,
        );
        let reply = self.api.get(&url, is_delegated).await?;
        if is_absent(&reply) {
            return Ok(None);
        }
        let body = self.api.http.body(reply)?;
        if let Some(reason) = restriction(&body, &config.properties).filter(|_| need == Need::Rows)
        {
            return Ok(Some(TableEntry::Unsupported(reason.into())));
        }
        let metadata = &body["metadata"];
        let Some(folder) = metadata["location"].as_str() else {
            return Err(self.api.http.malformed("a table without metadata"));
        };
        // A catalog that keeps the metadata in its own database names no file.
        let named = body["metadata-location"]
            .as_str()
            .filter(|file| !file.is_empty());
        let mut file = match named {
            Some(file) => address(file)?,
            None => address(folder)?.join("metadata/current.metadata.json")?,
        };

        let storage = self.api.storage(&body).await?;
        if is_delegated && storage.is_needed() {
            let mut all = self.access.lock();
            let new = || TableAccess::new(self.api.clone(), url.clone(), &self.stores);
            let access = all.entry(url.clone()).or_insert_with(new);
            access.update(storage);
            file.store = access.store_url(file.store);
        }
        Ok(Some(TableEntry::Iceberg(
            file,
            Some(metadata.to_string().into()),
        )))
    }
}

/// Returns why the loaded table in `body` must not be read from its files as they are, if so.
fn restriction(body: &Value, of_catalog: &Properties) -> Option<&'static str> {
    const MODE: &str = "scan-planning-mode";
    let mode = body["config"][MODE].as_str();
    let mode = mode.or(of_catalog.get(MODE).map(String::as_str));
    let mut restrictions = body["read-restrictions"].as_object().into_iter().flatten();
    if restrictions
        .any(|(_, rule)| !rule.is_null() && rule.as_array().is_none_or(|all| !all.is_empty()))
    {
        return Some("its catalog requires a row filter or a column mask");
    }
    (mode == Some("server")).then_some("its catalog requires scan planning on the server")
}

#[async_trait]
impl CatalogClient for RestCatalog {
    async fn connect(&self) -> Result<()> {
        self.api.config().await.map(|_| ())
    }

    async fn namespaces(&self) -> Result<Vec<String>> {
        let (mut all, mut level) = (BTreeSet::new(), vec![Namespace::new()]);
        while !level.is_empty() {
            let listings = futures::stream::iter(level).map(|parent| self.api.children(parent));
            level = listings
                .buffered(REQUESTS_AT_ONCE)
                .boxed()
                .try_concat()
                .await?;
            level.retain(|namespace| all.insert(namespace.clone()));
        }
        let names: BTreeSet<_> = all.iter().map(|levels| levels.join(".")).collect();
        *self.listed.lock() = all;
        Ok(names.into_iter().collect())
    }

    async fn tables(&self, namespace: &str) -> Result<Vec<(String, TableType)>> {
        let (config, mut tables) = (self.api.config().await?, Vec::new());
        for levels in self.listed_as(namespace) {
            let Some(url) = config.tables(&levels) else {
                continue;
            };
            for identifier in self.api.list(url, None, "identifiers", is_dropped).await? {
                let Some(name) = identifier["name"].as_str() else {
                    return Err(self.api.http.malformed("a table without a name"));
                };
                tables.push((name.to_owned(), TableType::Base));
            }
        }
        Ok(tables)
    }

    async fn load(&self, namespace: &str, table: &str, need: Need) -> Result<Option<TableEntry>> {
        let levels: Namespace = namespace.split('.').map(Into::into).collect();
        let mut found = self.load_from(&levels, table, need).await;
        if levels.len() == 1 || matches!(found, Ok(Some(_))) {
            return found;
        }
        // A level may itself have a dot in its name, which only a listing shows. A catalog without
        // nested namespaces has then refused the first try as invalid.
        let is_invalid = |error: &DataFusionError| matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::InvalidInput);
        if found.as_ref().is_err_and(|error| !is_invalid(error)) {
            return found;
        }
        if self.listed_as(namespace).is_empty() {
            self.namespaces().await?;
        }
        for other in self.listed_as(namespace) {
            if other != levels && !matches!(found, Ok(Some(_))) {
                found = self.load_from(&other, table, need).await;
            }
        }
        found
    }
}
