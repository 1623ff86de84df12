//! Turns what a REST catalog says about a table's store into options of our own stores.
//!
//! | Iceberg's property | Gives |
//! |---|---|
//! | `s3.access-key-id`, `s3.secret-access-key`, `s3.session-token` | Keys for S3 |
//! | `s3.endpoint`, and `s3.region` or `client.region` | Where S3 is |
//! | `gcs.oauth2.token`, `gcs.service.host` | A token for GCS, and where GCS is |
//! | `adls.sas-token.<account>`, `adls.connection-string.<account>` | The same for Azure |
//!
//! No other property is passed on. In particular `token` is not, which is for the catalog.

use std::time::{Duration, SystemTime};

use serde_json::Value;
use url::Url;

use super::{Properties, properties};
use crate::stores::store_kind;

const S3_KEY_ID: &str = "s3.access-key-id";
const GCS_TOKEN: &str = "gcs.oauth2.token";
const AZURE_TOKEN: &str = "adls.sas-token";

/// The properties with which to reach the files of one table.
#[derive(Default, PartialEq)]
pub(super) struct StorageConfig {
    /// Prefixes of paths, each with its properties, the most specific first. The last two are the
    /// table's own properties and the catalog's, whose prefix is empty.
    layers: Vec<(String, Properties)>,
}

/// Options for one store, by the names of `object_store`.
#[derive(Clone, Default, Eq, Hash, PartialEq)]
pub(super) struct StoreSettings {
    /// The credentials. If there are none, the session's own are used.
    pub credentials: Vec<(&'static str, String)>,
    /// The endpoint and the region.
    pub place: Vec<(&'static str, String)>,
}

/// Returns a URL with one spelling for the schemes of S3, so that it can be compared with a prefix.
fn comparable(url: &str) -> String {
    match url.split_once("://") {
        Some(("s3a" | "s3n", rest)) => format!("s3://{rest}"),
        _ => url.into(),
    }
}

impl StorageConfig {
    /// Gathers the properties of the catalog and of the loaded table in `body`.
    pub fn new(of_catalog: &Properties, body: &Value) -> Self {
        let layer = |credential: &Value| {
            let prefix = comparable(credential["prefix"].as_str().unwrap_or_default());
            (prefix, properties(&credential["config"]))
        };
        let credentials = body["storage-credentials"].as_array().into_iter().flatten();
        let mut layers: Vec<_> = credentials.map(layer).collect();
        layers.sort_by_key(|layer| std::cmp::Reverse(layer.0.len()));
        layers.push((String::new(), properties(&body["config"])));
        layers.push((String::new(), of_catalog.clone()));
        for (_, properties) in &mut layers {
            properties.retain(|_, value| !value.is_empty());
        }
        Self { layers }
    }

    fn all(&self) -> impl Iterator<Item = (&String, &String)> {
        self.layers.iter().flat_map(|layer| &layer.1)
    }

    /// Returns whether there are credentials or an endpoint. A region alone can be found without
    /// the catalog.
    pub fn is_needed(&self) -> bool {
        self.all().any(|(key, _)| {
            [S3_KEY_ID, "s3.endpoint", GCS_TOKEN, "gcs.service.host"].contains(&key.as_str())
                || key.starts_with(AZURE_TOKEN)
        })
    }

    /// Returns when the first of the credentials expires, if the catalog says so.
    pub fn expiry(&self) -> Option<SystemTime> {
        let is_expiry = |key: &str| key.contains("token-expires-at") || key == "expiration-time";
        let times = self.all().filter(|(key, _)| is_expiry(key));
        let millis = times.filter_map(|(_, time)| time.parse().ok()).min()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis))
    }

    /// Returns the settings for the file `key` in `store`.
    pub fn settings(&self, store: &Url, key: &str) -> StoreSettings {
        let file = comparable(&format!("{store}{key}"));
        let layers = || {
            let layers = self
                .layers
                .iter()
                .filter(|layer| file.starts_with(&layer.0));
            layers.map(|layer| &layer.1)
        };
        // `first` looks for any of the properties `keys`, and gives its value as the option `name`.
        let first = |name: &'static str, keys: &[&str]| {
            let value = layers().find_map(|layer| keys.iter().find_map(|key| layer.get(*key)));
            value.map(|value| (name, value.clone()))
        };
        let (credentials, place) = match store_kind(store) {
            Some("s3") => {
                // The keys must all come from one layer, since a token belongs to its own keys.
                let layer = layers().find(|layer| layer.contains_key(S3_KEY_ID));
                let own = |name: &'static str, key: &str| Some((name, layer?.get(key)?.clone()));
                let keys = vec![
                    own("aws_access_key_id", S3_KEY_ID),
                    own("aws_secret_access_key", "s3.secret-access-key"),
                    own("aws_session_token", "s3.session-token"),
                ];
                let endpoint = first("aws_endpoint_url_s3", &["s3.endpoint"]);
                // An endpoint of Iceberg's never has the bucket in it.
                let style = ("aws_virtual_hosted_style_request", "false".to_owned());
                let style = endpoint.as_ref().map(|_| style);
                let region = first("aws_region", &["s3.region", "client.region"]);
                (keys, vec![endpoint, style, region])
            }
            Some("gcs") => (
                vec![first("google_bearer_token", &[GCS_TOKEN])],
                vec![first("google_base_url", &["gcs.service.host"])],
            ),
            Some("azure") => {
                // A property ends in the account's host or in its name, or holds for all accounts.
                let host = store.host_str().unwrap_or_default();
                let account = host.split('.').next().unwrap_or_default();
                let of_account = |name, key: &str| {
                    first(
                        name,
                        &[&format!("{key}.{host}"), &format!("{key}.{account}"), key],
                    )
                };
                let endpoint = of_account("azure_storage_endpoint", "adls.connection-string");
                (
                    vec![of_account("azure_storage_sas_key", AZURE_TOKEN)],
                    vec![endpoint.filter(|(_, text)| text.starts_with("http"))],
                )
            }
            _ => Default::default(),
        };
        let mut place: Vec<_> = place.into_iter().flatten().collect();
        // The stores for S3 decide this by themselves.
        if store_kind(store) != Some("s3") && place.iter().any(|o| o.1.starts_with("http://")) {
            place.push(("allow_http", "true".into()));
        }
        let credentials = credentials.into_iter().flatten().collect();
        StoreSettings { credentials, place }
    }
}

impl StoreSettings {
    /// Returns the texts that no error may show. Of a SAS token, which is a query whose parts a
    /// client may reorder, the secret is the signature.
    pub fn secrets(&self) -> Vec<String> {
        let values = self.credentials.iter().map(|option| option.1.clone());
        let signature = |value: String| {
            let text = value
                .split(['?', '&'])
                .find_map(|part| part.strip_prefix("sig="));
            let plain =
                text.map(|text| percent_encoding::percent_decode_str(text).decode_utf8_lossy());
            let plain = plain.map(String::from);
            [Some(value), plain]
        };
        values.flat_map(signature).flatten().collect()
    }
}
