//! Google Cloud Storage.

use std::sync::Arc;

use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{ClientConfigKey, ObjectStore, Result};
use url::Url;

use super::client::{Connector, retry, variable};

pub(super) fn open(url: &Url, connector: Connector) -> Result<Arc<dyn ObjectStore>> {
    let mut builder = GoogleCloudStorageBuilder::from_env()
        .with_bucket_name(url.host_str().unwrap_or_default())
        .with_retry(retry())
        .with_http_connector(connector);
    // As in Google's own clients.
    if let Some(host) = variable("STORAGE_EMULATOR_HOST") {
        let scheme = if host.contains("://") { "" } else { "http://" };
        builder = builder
            .with_base_url(&format!("{scheme}{}", host.trim_end_matches('/')))
            .with_config(GoogleConfigKey::Client(ClientConfigKey::AllowHttp), "true")
            .with_skip_signature(true);
    }
    Ok(Arc::new(builder.build()?))
}
