//! Opens buckets of S3, and finds their region, endpoint and credentials as the AWS tools do.
//!
//! `object_store` sends the requests. The AWS SDK serves only to read profiles and get credentials.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_config::meta::region::ProvideRegion;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::provider_config::ProviderConfig;
use aws_config::{Region, imds};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};
use aws_types::service_config::ServiceConfigKey;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use object_store::client::{HttpConnector, HttpRequest, HttpRequestBody};
use object_store::{ClientOptions, CredentialProvider, Error, ObjectStore, Result};
use tokio::sync::Mutex;
use url::Url;

use super::StoreOptions;
use super::client::{Connector, MAX_SILENCE, retry, variable};
use super::keys::is_directory_bucket;
use super::options::is_true;

pub(super) const DEFAULT_REGION: &str = "us-east-1";
/// The time before their expiry at which credentials are renewed. Short-lived ones are renewed
/// halfway through the time that they have left.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);

/// Builds the store for the bucket of `url`. This may send requests, to find the bucket's region
/// and to get credentials.
pub(super) async fn open(
    url: Url,
    connector: Connector,
    options: StoreOptions,
) -> Result<Arc<dyn ObjectStore>> {
    let bucket = url.host_str().unwrap_or_default();
    let mut builder = options
        .builder(AmazonS3Builder::from_env, AmazonS3Builder::with_config)
        .with_bucket_name(bucket)
        .with_retry(retry())
        .with_http_connector(connector.clone());
    let https = aws_smithy_http_client::Builder::new()
        .tls_provider(Provider::Rustls(CryptoMode::Ring))
        .build_https();
    let config = ProviderConfig::without_region().with_http_client(https.clone());

    // Only the profile is asked for a region. The SDK's own search would go on to ask the instance
    // metadata address.
    let profile = ProfileFileRegionProvider::builder()
        .configure(&config)
        .build();
    let region = match builder.get_config_value(&Key::Region) {
        Some(region) => Some(Region::new(region)),
        None => ProvideRegion::region(&profile).await,
    };
    let home = region.clone().unwrap_or(Region::new(DEFAULT_REGION));

    let mut endpoint = options
        .variable("AWS_ENDPOINT_URL_S3")
        .or(builder.get_config_value(&Key::Endpoint));
    if endpoint.is_none() {
        let loader = aws_config::from_env()
            .http_client(https)
            .region(home.clone());
        let shared = loader.no_credentials().load().await;
        let key = ServiceConfigKey::builder()
            .service_id("S3")
            .env("AWS_ENDPOINT_URL");
        let key = key.profile("endpoint_url").build().ok();
        endpoint = key.and_then(|key| shared.service_config()?.load_config(key));
    }
    if let Some(endpoint) = &endpoint {
        builder = builder.with_endpoint(endpoint);
        if endpoint.starts_with("http://") && options.variable("AWS_ALLOW_HTTP").is_none() {
            builder = builder.with_allow_http(true);
        }
    }

    // A directory bucket has an endpoint for its zone, and grants sessions there. `object_store`
    // would ask AWS for a session even if another endpoint is set.
    let is_express = endpoint.is_none() && is_directory_bucket(bucket);
    if is_express {
        builder = builder.with_s3_express(true);
    }

    // AWS answers only in the bucket's own region, which need not be the configured one. It does
    // not tell that of a directory bucket.
    let found = match (&endpoint, &region) {
        (Some(_), Some(_)) => None,
        _ if is_express => None,
        _ => region_of(bucket, endpoint.as_deref(), &home, &connector).await,
    };
    builder = builder.with_region(found.unwrap_or(home.to_string()));

    let is_public = is_true(builder.get_config_value(&Key::SkipSignature));
    if !is_public && builder.get_config_value(&Key::AccessKeyId).is_none() {
        builder = match CredentialChain::find(config, home).await? {
            Some(chain) => builder.with_credentials(Arc::new(chain)),
            None => builder.with_skip_signature(true),
        };
    }
    Ok(Arc::new(builder.build()?))
}

/// Asks S3 for the region of `bucket`. The request needs no credentials, since S3 names the region
/// in every answer about a bucket, even in a refusal.
async fn region_of(
    bucket: &str,
    endpoint: Option<&str>,
    home: &Region,
    connector: &Connector,
) -> Option<String> {
    let aws = || format!("https://s3.{home}.amazonaws.com");
    let endpoint = endpoint.map_or_else(aws, |endpoint| endpoint.trim_end_matches('/').into());
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    *request.method_mut() = http::Method::HEAD;
    *request.uri_mut() = format!("{endpoint}/{bucket}").parse().ok()?;
    let client = connector
        .connect(&ClientOptions::new().with_allow_http(true))
        .ok()?;
    let response = client.execute(request).await.ok()?;
    let region = response.headers().get("x-amz-bucket-region")?;
    region.to_str().ok().map(Into::into)
}

/// A provider of credentials from the SDK's default chain: profiles with their roles, SSO and
/// helper programs, then web identity, containers and EC2.
#[derive(Debug)]
pub(super) struct CredentialChain {
    providers: DefaultCredentialsChain,
    current: Mutex<CachedCredential>,
}

/// The credentials in use, with the time at which to renew them if they expire.
#[derive(Debug)]
struct CachedCredential {
    credential: Arc<AwsCredential>,
    renew_at: Option<SystemTime>,
}

impl From<Credentials> for CachedCredential {
    fn from(found: Credentials) -> Self {
        let now = SystemTime::now();
        let left = |expiry: SystemTime| expiry.duration_since(now).unwrap_or_default();
        Self {
            renew_at: found
                .expiry()
                .map(|at| at - RENEWAL_MARGIN.min(left(at) / 2)),
            credential: Arc::new(AwsCredential {
                key_id: found.access_key_id().into(),
                secret_key: found.secret_access_key().into(),
                token: found.session_token().map(Into::into),
            }),
        }
    }
}

impl CredentialChain {
    /// Gets the first credentials from the chain. Returns `None` if there are none anywhere, and
    /// requests then go unsigned, as for a public bucket. But it is an error if `AWS_PROFILE` names
    /// a profile and no credentials are found.
    pub async fn find(config: ProviderConfig, region: Region) -> Result<Option<Self>> {
        let mut builder = DefaultCredentialsChain::builder();
        // This is `object_store`'s variable for the address of the instance metadata service.
        if let Some(endpoint) = variable("AWS_METADATA_ENDPOINT") {
            let client = imds::Client::builder()
                .configure(&config)
                .endpoint(endpoint);
            builder = builder.imds_client(
                client
                    .map_err(|error| credentials_error(error.as_ref()))?
                    .build(),
            );
        }
        let providers = builder.configure(config).region(region).build().await;
        match (provide(&providers).await, variable("AWS_PROFILE")) {
            (Ok(found), _) => Ok(Some(Self {
                providers,
                current: Mutex::new(found.into()),
            })),
            (Err(CredentialsError::CredentialsNotLoaded(_)), None) => Ok(None),
            (Err(CredentialsError::CredentialsNotLoaded(_)), Some(name)) => {
                let message =
                    format!("AWS_PROFILE is {name}, which is no profile with credentials");
                Err(credentials_error(&std::io::Error::other(message)))
            }
            (Err(error), _) => Err(credentials_error(&error)),
        }
    }
}

#[async_trait]
impl CredentialProvider for CredentialChain {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> Result<Arc<AwsCredential>> {
        let mut current = self.current.lock().await;
        if current.renew_at.is_some_and(|at| at <= SystemTime::now()) {
            let renewed = provide(&self.providers).await;
            *current = renewed.map_err(|error| credentials_error(&error))?.into();
        }
        Ok(current.credential.clone())
    }
}

/// Asks the chain for credentials, within a time limit. The SDK's clients of STS and SSO have none.
async fn provide(providers: &DefaultCredentialsChain) -> Result<Credentials, CredentialsError> {
    let provided = tokio::time::timeout(MAX_SILENCE, providers.provide_credentials()).await;
    provided.unwrap_or_else(|_| Err(CredentialsError::provider_timed_out(MAX_SILENCE)))
}

/// Converts an error of the SDK, with all its causes, since only the causes say what went wrong.
fn credentials_error(error: &dyn std::error::Error) -> Error {
    let mut causes: Vec<_> = std::iter::successors(Some(error), |error| (*error).source())
        .map(ToString::to_string)
        .collect();
    causes.dedup();
    Error::Generic {
        store: "S3",
        source: format!("cannot get AWS credentials: {}", causes.join(": ")).into(),
    }
}
