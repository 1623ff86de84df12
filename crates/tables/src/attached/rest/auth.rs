//! Proves to a REST catalog who is asking: with a bearer token, OAuth2's client credentials or
//! SigV4.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::common::{Result, plan_err};
use reqwest::{Method, Request};
use tokio::sync::Mutex;
use url::Url;

use super::{below, renewal_time};
use crate::attached::http::{Http, Reply, form};
use crate::attached::options::Options;
use crate::stores::{AwsSigner, Stores};

/// The way in which requests are authorized.
pub(super) enum Auth {
    None,
    Token(String),
    Client(Box<OAuthClient>),
    SigV4(Box<AwsSigner>),
}

/// A client of OAuth2's flow for client credentials.
pub(super) struct OAuthClient {
    server: Url,
    id: String,
    secret: String,
    scope: String,
    /// The token in use. The lock is held while one is fetched, so that one request serves all.
    current: Mutex<Option<Arc<AccessToken>>>,
}

struct AccessToken {
    text: String,
    renew_at: Option<SystemTime>,
}

impl Auth {
    /// Takes the options for authorization, and fails if any other option is left.
    pub fn new(
        mut options: Options,
        endpoint: &Url,
        warehouse: &str,
        stores: &Stores,
    ) -> Result<Self> {
        let kind = options.choice("AUTHORIZATION_TYPE", &["oauth2", "sigv4", "none"])?;
        let has_client = options.has("CLIENT_ID") || options.has("CLIENT_SECRET");
        let (auth, with) = if kind == Some("sigv4") {
            let (service, region) = signing_scope(endpoint, warehouse);
            let service = options.take("SIGV4_SERVICE").unwrap_or(service);
            let region = options.take("REGION").or(region);
            let signer = Box::new(stores.aws_signer(service, region));
            (Self::SigV4(signer), "AUTHORIZATION_TYPE 'sigv4'")
        } else if kind == Some("none") {
            (Self::None, "AUTHORIZATION_TYPE 'none'")
        } else if let Some(token) = options.take("TOKEN") {
            (Self::Token(token), "TOKEN")
        } else if has_client || kind.is_some() {
            let Some((id, secret)) = options.take("CLIENT_ID").zip(options.take("CLIENT_SECRET"))
            else {
                return plan_err!("OAuth2 needs both CLIENT_ID and CLIENT_SECRET, or else a TOKEN");
            };
            let server = options.url("OAUTH2_SERVER_URI")?;
            let client = OAuthClient {
                server: server.unwrap_or_else(|| below(endpoint, "v1/oauth/tokens")),
                id,
                secret,
                scope: options.take("OAUTH2_SCOPE").unwrap_or("catalog".into()),
                current: Mutex::default(),
            };
            (Self::Client(Box::new(client)), "CLIENT_ID")
        } else {
            (Self::None, "a catalog without credentials")
        };
        options.finish(with).map(|()| auth)
    }

    /// Authorizes and sends the request that `request` makes.
    pub async fn send(&self, http: &Http, request: impl Fn() -> Result<Request>) -> Result<Reply> {
        match self {
            Self::None => http.send(request()?, Vec::new()).await,
            Self::Token(token) => send_with_token(http, request()?, token).await,
            Self::SigV4(signer) => http.send_signed(request()?, signer).await,
            Self::Client(client) => {
                let token = client.token(http, None).await?;
                let reply = send_with_token(http, request()?, &token.text).await?;
                // A token can end early, as when its server restarts. 419 is "token has expired".
                if !matches!(reply.status.as_u16(), 401 | 419) {
                    return Ok(reply);
                }
                let token = client.token(http, Some(token)).await?;
                send_with_token(http, request()?, &token.text).await
            }
        }
    }
}

async fn send_with_token(http: &Http, mut request: Request, token: &str) -> Result<Reply> {
    http.set_header(&mut request, "authorization", &format!("Bearer {token}"))?;
    http.send(request, vec![token.into()]).await
}

impl OAuthClient {
    /// Returns a token that has time left, and is not the one that was `refused`.
    async fn token(
        &self,
        http: &Http,
        refused: Option<Arc<AccessToken>>,
    ) -> Result<Arc<AccessToken>> {
        let mut current = self.current.lock().await;
        current.take_if(|token| {
            token.renew_at.is_some_and(|at| at <= SystemTime::now())
                || refused.is_some_and(|refused| Arc::ptr_eq(token, &refused))
        });
        if let Some(token) = current.as_ref() {
            return Ok(token.clone());
        }

        let mut request = Request::new(Method::POST, self.server.clone());
        http.set_header(
            &mut request,
            "content-type",
            "application/x-www-form-urlencoded",
        )?;
        let fields = form(&[
            ("grant_type", "client_credentials"),
            ("client_id", &self.id),
            ("client_secret", &self.secret),
            ("scope", &self.scope),
        ]);
        *request.body_mut() = Some(fields.into());
        let reply = http.send(request, vec![self.secret.clone()]).await;
        let body = reply.and_then(|reply| http.body(reply));
        let body = body.map_err(|error| error.context(format!("No token from {}", self.server)))?;
        let Some(text) = body["access_token"].as_str() else {
            return Err(http.malformed("no access_token"));
        };
        // Some servers give the lifetime as a string.
        let seconds = &body["expires_in"];
        let seconds = seconds.as_u64().or_else(|| seconds.as_str()?.parse().ok());
        let expiry = seconds.and_then(|s| SystemTime::now().checked_add(Duration::from_secs(s)));
        let token = AccessToken {
            text: text.into(),
            renew_at: expiry.map(renewal_time),
        };
        Ok(current.insert(Arc::new(token)).clone())
    }
}

/// Returns the service and the region to sign for, as far as the endpoint or the warehouse names
/// them: `glue.eu-west-1.amazonaws.com`, or `arn:aws:s3tables:eu-west-1:...`. Any other catalog is
/// taken to be behind API Gateway, as Iceberg's own clients take it.
fn signing_scope(endpoint: &Url, warehouse: &str) -> (String, Option<String>) {
    let host: Vec<_> = endpoint.host_str().unwrap_or_default().split('.').collect();
    let arn: Vec<_> = warehouse.split(':').collect();
    match (host.as_slice(), arn.as_slice()) {
        (
            [.., service, region, "amazonaws", "com"]
            | [.., service, region, "amazonaws", "com", "cn"],
            _,
        ) if *region != "vpce" => (
            service.trim_end_matches("-fips").into(),
            Some(region.to_string()),
        ),
        (_, ["arn", _, service, region, ..]) => (
            service.to_string(),
            Some(region.to_string()).filter(|region| !region.is_empty()),
        ),
        _ => ("execute-api".into(), None),
    }
}

#[test]
fn the_endpoint_or_the_warehouse_names_what_to_sign_for() {
    let scope = |host: &str, warehouse| {
        let url = Url::parse(&format!("https://{host}/iceberg")).unwrap();
        let (service, region) = signing_scope(&url, warehouse);
        format!("{service} {}", region.unwrap_or_default())
    };
    let arn = "arn:aws:s3tables:us-west-2:1:bucket/b";
    assert_eq!(scope("glue.eu-west-1.amazonaws.com", arn), "glue eu-west-1");
    assert_eq!(
        scope("a1.execute-api.cn-north-1.amazonaws.com.cn", ""),
        "execute-api cn-north-1"
    );
    assert_eq!(
        scope("v.s3tables.us-west-2.vpce.amazonaws.com", arn),
        "s3tables us-west-2"
    );
    assert_eq!(scope("localhost", "lake"), "execute-api ");
}
