//! What a client may choose for itself, and how it says so with each call.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use datafusion::execution::SessionState;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

use super::{Result, status};

/// Values by name: `catalog`, `schema`, or a `skyline.*` setting.
pub(super) type Settings = BTreeMap<String, String>;

/// Where tables with short names are looked for. The drivers use these two names.
pub(super) const CATALOG: &str = "catalog";
pub(super) const SCHEMA: &str = "schema";
pub(super) const NAMES: [&str; 4] = [CATALOG, SCHEMA, "skyline.sampling", "skyline.seed"];

/// Settings come from tickets too, which are not trusted.
pub(super) fn apply(state: &mut SessionState, name: &str, value: &str) -> Result<()> {
    let options = state.config_mut().options_mut();
    match name {
        CATALOG => options.catalog.default_catalog = value.into(),
        SCHEMA => options.catalog.default_schema = value.into(),
        _ if name.starts_with("skyline.") => options.set(name, value).map_err(status::of)?,
        _ => return Err(status::invalid(format!("{name} is not a client's setting"))),
    }
    Ok(())
}

/// The catalog and the schema in force.
pub(super) fn place(state: &SessionState) -> Settings {
    let defaults = &state.config_options().catalog;
    Settings::from([
        (CATALOG.into(), defaults.default_catalog.clone()),
        (SCHEMA.into(), defaults.default_schema.clone()),
    ])
}

/// The header, and the cookie, that carries a setting.
pub(super) fn header(name: &str) -> String {
    format!("skyline-{}", name.trim_start_matches("skyline."))
}

/// The settings that came with a call. A header wins over a cookie.
pub(super) fn of_call(headers: &MetadataMap) -> Settings {
    let lines = headers.get_all("cookie").into_iter();
    let cookies = lines.flat_map(|line| line.to_str().unwrap_or_default().split(';'));
    let cookies: BTreeMap<_, _> = cookies
        .filter_map(|pair| pair.trim().split_once('='))
        .collect();
    let value = |name: &str| {
        let key = header(name);
        let bytes = match headers.get(&key) {
            Some(value) => value.as_bytes().to_vec(),
            None => URL_SAFE_NO_PAD.decode(cookies.get(key.as_str())?).ok()?,
        };
        let value = String::from_utf8_lossy(&bytes).into_owned();
        (headers.contains_key(&key) || !value.is_empty()).then(|| (name.to_owned(), value))
    };
    NAMES.into_iter().filter_map(value).collect()
}

/// Has the client keep a setting, or forget it.
///
/// gRPC replaces an idle or broken connection without a word. If the connection alone held the
/// schema, a query would then read another table of the same name.
pub(super) fn set_cookie(headers: &mut MetadataMap, name: &str, value: Option<&String>) {
    let cookie = match value {
        Some(value) => format!("{}={}", header(name), URL_SAFE_NO_PAD.encode(value)),
        None => format!("{}=; Max-Age=0", header(name)),
    };
    if let Ok(cookie) = AsciiMetadataValue::try_from(cookie) {
        headers.append("set-cookie", cookie);
    }
}
