//! Signs requests to services of AWS other than S3, with the region and the credentials that are
//! found as for S3.

use std::sync::Arc;
use std::time::SystemTime;

use aws_config::Region;
use aws_config::meta::region::ProvideRegion;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::provider_config::ProviderConfig;
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};
use aws_types::service_config::ServiceConfigKey;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use object_store::StaticCredentialProvider;
use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, AwsCredentialProvider,
};
use tokio::sync::OnceCell;

use super::s3::{CredentialChain, DEFAULT_REGION};
use super::{StoreOptions, Stores};

/// The name and the value of an HTTP header.
type Header = (String, String);

/// The signer of requests to one service.
pub(crate) struct AwsSigner {
    /// The name of the service in a signature, such as `glue`.
    service: String,
    options: StoreOptions,
    region: OnceCell<Option<String>>,
    credentials: OnceCell<AwsCredentialProvider>,
}

impl Stores {
    /// Returns a signer for `service`. Without a `region`, it takes that of the session.
    pub(crate) fn aws_signer(&self, service: String, region: Option<String>) -> AwsSigner {
        AwsSigner {
            service,
            options: self.options.clone(),
            region: OnceCell::new_with(region.map(Some)),
            credentials: OnceCell::new(),
        }
    }
}

/// Returns the configuration of the SDK's providers, with our own TLS.
fn provider_config() -> ProviderConfig {
    let https =
        aws_smithy_http_client::Builder::new().tls_provider(Provider::Rustls(CryptoMode::Ring));
    ProviderConfig::without_region().with_http_client(https.build_https())
}

impl AwsSigner {
    /// Returns one of the session's settings for S3.
    fn setting(&self, key: Key) -> Option<String> {
        let builder =
            (self.options).builder(AmazonS3Builder::from_env, AmazonS3Builder::with_config);
        builder
            .get_config_value(&key)
            .filter(|text| !text.is_empty())
    }

    /// Returns the region, if one is configured. The instance metadata address is not asked.
    pub async fn region(&self) -> Option<&str> {
        let find = || async {
            if let Some(region) = self.setting(Key::Region) {
                return Some(region);
            }
            let profile = ProfileFileRegionProvider::builder()
                .configure(&provider_config())
                .build();
            Some(ProvideRegion::region(&profile).await?.to_string())
        };
        self.region.get_or_init(find).await.as_deref()
    }

    async fn region_or_default(&self) -> Region {
        Region::new(self.region().await.unwrap_or(DEFAULT_REGION).to_owned())
    }

    /// Returns the endpoint that the session's options, the environment or the profile gives the
    /// service with this `id`, such as `Glue`.
    pub async fn endpoint(&self, id: &str) -> Option<String> {
        let variable = format!("AWS_ENDPOINT_URL_{}", id.to_uppercase());
        if let Some(endpoint) = self
            .options
            .variable(&variable)
            .or(self.setting(Key::Endpoint))
        {
            return Some(endpoint);
        }
        let https =
            aws_smithy_http_client::Builder::new().tls_provider(Provider::Rustls(CryptoMode::Ring));
        let loader = aws_config::from_env().http_client(https.build_https());
        let loader = loader.region(self.region_or_default().await);
        let shared = loader.no_credentials().load().await;
        let key = ServiceConfigKey::builder()
            .service_id(id)
            .env("AWS_ENDPOINT_URL");
        shared
            .service_config()?
            .load_config(key.profile("endpoint_url").build().ok()?)
    }

    async fn find_credentials(&self) -> Result<AwsCredentialProvider> {
        let keys = (self.setting(Key::AccessKeyId)).zip(self.setting(Key::SecretAccessKey));
        if let Some((key_id, secret_key)) = keys {
            return Ok(Arc::new(StaticCredentialProvider::new(AwsCredential {
                key_id,
                secret_key,
                token: self.setting(Key::Token),
            })));
        }
        let region = self.region_or_default().await;
        match CredentialChain::find(provider_config(), region).await? {
            Some(chain) => Ok(Arc::new(chain)),
            None => exec_err!("no AWS credentials were found"),
        }
    }

    /// Returns the headers that sign `request`, and the secrets among the credentials.
    pub async fn sign(&self, request: &reqwest::Request) -> Result<(Vec<Header>, Vec<String>)> {
        let provider = self.credentials.get_or_try_init(|| self.find_credentials());
        let keys = provider.await?.get_credential().await?;
        let region = self.region_or_default().await;

        let failed = |error: &dyn std::error::Error| exec_datafusion_err!("cannot sign: {error}");
        let identity = Credentials::new(
            &keys.key_id,
            &keys.secret_key,
            keys.token.clone(),
            None,
            "session",
        )
        .into();
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(region.as_ref())
            .name(&self.service)
            .time(SystemTime::now())
            .settings(settings)
            .build();
        let parameters = parameters.map_err(|error| failed(&error))?.into();
        let headers = request.headers().iter();
        let headers =
            headers.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let body = request.body().and_then(reqwest::Body::as_bytes);
        let body = SignableBody::Bytes(body.unwrap_or_default());
        let signed = SignableRequest::new(
            request.method().as_str(),
            request.url().as_str(),
            headers,
            body,
        )
        .and_then(|signable| sign(signable, &parameters))
        .map_err(|error| failed(&error))?;

        let headers = signed.output().headers();
        let headers = headers.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let secrets = keys.token.iter().chain([&keys.secret_key]).cloned();
        Ok((headers.collect(), secrets.collect()))
    }
}
