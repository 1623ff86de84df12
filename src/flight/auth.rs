//! Checks the token that every call must carry, if the server has any, and names its client.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use datafusion::common::config_err;
use parking_lot::RwLock;
use subtle::ConstantTimeEq;
use tonic::Status;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

use super::Result;

/// The name under which a client's token is listed. It is empty if the token has no name.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct ClientName(pub Arc<str>);

/// A token that admits one client.
#[derive(Clone)]
pub(crate) struct Token {
    pub(super) client: ClientName,
    /// The `authorization` header that a handshake tells the client to send from then on.
    pub(super) bearer: AsciiMetadataValue,
}

impl Token {
    const SCHEME: &str = "Bearer ";

    /// Fails if `secret` is empty or could not be sent in a header.
    pub fn try_new(client: &str, secret: &str) -> datafusion::common::Result<Self> {
        let is_plain = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
        let bearer = AsciiMetadataValue::try_from(format!("{}{secret}", Self::SCHEME));
        let Some(mut bearer) = bearer.ok().filter(|_| is_plain) else {
            return config_err!("the token must be printable ASCII without spaces, and not empty");
        };
        bearer.set_sensitive(true);
        let client = ClientName(client.into());
        Ok(Self { client, bearer })
    }

    /// Returns the token of every client of a server that requires none. Clients expect a token
    /// from a handshake even there.
    fn anonymous() -> Self {
        Self {
            client: ClientName::default(),
            bearer: AsciiMetadataValue::from_static("Bearer anonymous"),
        }
    }

    /// Compares in constant time, so that timing does not reveal the token's bytes.
    fn matches(&self, secret: &[u8]) -> bool {
        let own = &self.bearer.as_encoded_bytes()[Self::SCHEME.len()..];
        own.ct_eq(secret).into()
    }
}

/// The tokens that the server accepts. With `None`, it accepts every call.
pub(super) struct Auth(pub RwLock<Option<Vec<Token>>>);

impl Auth {
    /// Requires `secret` of every call, if it is given.
    pub fn try_new(secret: Option<String>) -> datafusion::common::Result<Self> {
        let token = secret.map(|secret| Token::try_new("", &secret));
        Ok(Self(RwLock::new(
            token.transpose()?.map(|token| vec![token]),
        )))
    }

    /// Returns the token that an `authorization` header has, or fails if none has a valid one.
    pub fn check(&self, headers: &MetadataMap) -> Result<Token> {
        let tokens = self.0.read();
        let Some(tokens) = tokens.as_ref() else {
            return Ok(Token::anonymous());
        };
        // Every header is compared with every token, whichever of them matches.
        let mut found = None;
        for header in headers.get_all("authorization") {
            let offered = header.to_str().ok().and_then(secret).unwrap_or_default();
            for token in tokens {
                if token.matches(&offered) {
                    found = Some(token);
                }
            }
        }
        found.cloned().ok_or_else(|| {
            Status::unauthenticated(
                "the token is missing or wrong: send it as a bearer token, or as the password",
            )
        })
    }
}

/// Returns the bearer token, or the password of basic authentication, in an `authorization` header.
fn secret(header: &str) -> Option<Vec<u8>> {
    let (scheme, value) = header.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    // Some drivers pad their Base64 with `=`, and some do not.
    let pair = STANDARD_NO_PAD
        .decode(value.trim().trim_end_matches('='))
        .ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    scheme
        .eq_ignore_ascii_case("basic")
        .then(|| pair[colon + 1..].to_vec())
}
