//! Opens buckets of Google Cloud Storage.

use std::sync::Arc;

use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{ClientConfigKey, ObjectStore, Result};
use url::Url;

use super::StoreOptions;
use super::client::{Connector, retry};

/// Builds the store for the bucket of `url`.
pub(super) fn open(
    url: &Url,
    connector: Connector,
    options: &StoreOptions,
) -> Result<Arc<dyn ObjectStore>> {
    let mut builder = options
        .builder(
            GoogleCloudStorageBuilder::from_env,
            GoogleCloudStorageBuilder::with_config,
        )
        .with_bucket_name(url.host_str().unwrap_or_default())
        .with_retry(retry())
        .with_http_connector(connector);
    // This variable names an emulator, as it does for Google's own clients.
    if let Some(host) = options.variable("STORAGE_EMULATOR_HOST") {
        let scheme = if host.contains("://") { "" } else { "http://" };
        builder = builder
            .with_base_url(&format!("{scheme}{}", host.trim_end_matches('/')))
            .with_config(GoogleConfigKey::Client(ClientConfigKey::AllowHttp), "true")
            .with_skip_signature(true);
    }
    Ok(Arc::new(builder.build()?))
}
