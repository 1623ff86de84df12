//! Opens buckets of Google Cloud Storage.

use std::sync::Arc;

use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{ClientConfigKey, Error, ObjectStore, Result, StaticCredentialProvider};
use url::Url;

use super::StoreOptions;
use super::client::{Connector, retry};
use super::options::is_true;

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
    // Without credentials of its own, the builder reads the default ones even if it signs nothing.
    let is_public = is_true(builder.get_config_value(&GoogleConfigKey::SkipSignature));
    let token = options.variable("GOOGLE_BEARER_TOKEN");
    if let Some(bearer) = token.or(is_public.then(String::new)) {
        let given = StaticCredentialProvider::new(GcpCredential { bearer });
        builder = builder.with_credentials(Arc::new(given));
    }
    Ok(Arc::new(builder.build().map_err(explained)?))
}

/// Says what to do about a file of credentials whose type `object_store` does not know, such as
/// `external_account`.
fn explained(error: Error) -> Error {
    if !error.to_string().contains("unknown variant") {
        return error;
    }
    let message = format!(
        "only Google credentials of the types service_account and authorized_user are supported. Use \
         such a file or the instance's account, or GOOGLE_SKIP_SIGNATURE=true for a public bucket: {error}"
    );
    Error::NotSupported {
        source: message.into(),
    }
}
