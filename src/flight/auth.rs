//! Checks the token that every call must carry, if the server has one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use datafusion::common::config_err;
use subtle::ConstantTimeEq;
use tonic::Status;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

use super::Result;

/// The server's token, and the header that hands it to a client.
pub(super) struct Auth {
    /// The token to require. With `None`, every call is accepted.
    token: Option<String>,
    /// The `authorization` header that a handshake tells the client to send from then on.
    pub bearer: AsciiMetadataValue,
}

impl Auth {
    /// Fails if `token` is empty or could not be sent in a header.
    pub fn try_new(token: Option<String>) -> datafusion::common::Result<Self> {
        // Clients expect a token from a handshake, even where none is needed.
        let shown = token.as_deref().unwrap_or("anonymous");
        let is_plain = !shown.is_empty() && shown.bytes().all(|byte| byte.is_ascii_graphic());
        let Some(mut bearer) = AsciiMetadataValue::try_from(format!("Bearer {shown}"))
            .ok()
            .filter(|_| is_plain)
        else {
            return config_err!("the token must be printable ASCII without spaces, and not empty");
        };
        bearer.set_sensitive(true);
        Ok(Self { token, bearer })
    }

    /// Fails unless an `authorization` header has the token, or the server requires none.
    pub fn check(&self, headers: &MetadataMap) -> Result<()> {
        let Some(token) = &self.token else {
            return Ok(());
        };
        let offered = headers
            .get_all("authorization")
            .iter()
            .filter_map(|value| secret(value.to_str().ok()?));
        // Every header is compared, in constant time, so that timing does not reveal the token's
        // bytes.
        match offered.fold(false, |found, secret| {
            found | bool::from(secret.ct_eq(token.as_bytes()))
        }) {
            true => Ok(()),
            false => Err(Status::unauthenticated(
                "the token is missing or wrong: send it as a bearer token, or as the password",
            )),
        }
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
