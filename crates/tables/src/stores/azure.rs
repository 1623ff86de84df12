//! Opens containers of Azure Blob Storage and Data Lake Storage.

use std::collections::HashMap;
use std::sync::Arc;

use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};
use object_store::{ObjectStore, Result};
use url::Url;

use super::StoreOptions;
use super::client::{Connector, retry};

/// Builds the store for the container of `url`.
pub(super) fn open(
    url: &Url,
    connector: Connector,
    options: &StoreOptions,
) -> Result<Arc<dyn ObjectStore>> {
    let mut builder = options
        .builder(
            MicrosoftAzureBuilder::from_env,
            MicrosoftAzureBuilder::with_config,
        )
        .with_url(url.as_str())
        .with_retry(retry())
        .with_http_connector(connector);
    // The `az` program has these names for the account and its key. `object_store`'s own names win.
    for (name, key) in [
        ("AZURE_STORAGE_ACCOUNT", Key::AccountName),
        ("AZURE_STORAGE_KEY", Key::AccessKey),
    ] {
        if let Some(value) = options
            .variable(name)
            .filter(|_| builder.get_config_value(&key).is_none())
        {
            builder = builder.with_config(key, value);
        }
    }
    if let Some(text) = options.variable("AZURE_STORAGE_CONNECTION_STRING") {
        builder = with_connection_string(builder, &text, url);
    }
    Ok(Arc::new(builder.build()?))
}

/// Configures `builder` from a connection string such as `AccountName=a;AccountKey=k`. The string
/// is ignored if `url` names another account.
fn with_connection_string(
    mut builder: MicrosoftAzureBuilder,
    text: &str,
    url: &Url,
) -> MicrosoftAzureBuilder {
    let pairs = text
        .split(';')
        .filter_map(|pair| pair.trim().split_once('='));
    let mut parts: HashMap<_, _> = pairs
        .map(|(k, v)| (k.to_lowercase(), v.to_owned()))
        .collect();
    let account = parts.get("accountname").cloned();
    // A URL such as `abfss://container@account.dfs.core.windows.net` names its account. If that is
    // another account, the string's endpoint would lead to the wrong data.
    let named = url.host_str().filter(|_| !url.username().is_empty());
    let named = named.and_then(|host| host.split('.').next());
    if named
        .zip(account.as_deref())
        .is_some_and(|(named, ours)| named != ours)
    {
        return builder;
    }
    if let Some((account, suffix)) = account.zip(parts.remove("endpointsuffix")) {
        let endpoint = format!("https://{account}.blob.{suffix}");
        parts.entry("blobendpoint".into()).or_insert(endpoint);
    }
    for (name, value) in parts {
        let key = match name.as_str() {
            "accountname" => Key::AccountName,
            "accountkey" => Key::AccessKey,
            "sharedaccesssignature" => Key::SasKey,
            "usedevelopmentstorage" => Key::UseEmulator,
            "blobendpoint" => {
                builder = builder.with_allow_http(value.starts_with("http://"));
                Key::Endpoint
            }
            _ => continue,
        };
        builder = builder.with_config(key, value);
    }
    builder
}
