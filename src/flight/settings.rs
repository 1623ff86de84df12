//! The settings that a client may choose for itself, and the headers and cookies that carry them.
//!
//! A setting can come from several places. Each overrides those before it: the server's session,
//! the connection (`SET` or a session option), a cookie, a header, and the ticket.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use datafusion::arrow::array::timezone::Tz;
use datafusion::execution::{FunctionRegistry, SessionState};
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

use super::wire::TypeSet;
use super::{Result, status};

/// The values of a client's settings, by name: one of [`NAMES`], `types`, or a `skyline.*` setting.
pub(super) type Settings = BTreeMap<String, String>;

/// The setting for the catalog in which short table names are looked up. Drivers use this name.
pub(super) const CATALOG: &str = "catalog";
/// The setting for the schema in which short table names are looked up. Drivers use this name.
pub(super) const SCHEMA: &str = "schema";
/// The setting that `SET TIME ZONE` changes.
pub(super) const TIME_ZONE: &str = "time_zone";
/// The setting that chooses the [`TypeSet`]. It describes the driver, and so comes with each call.
const TYPES: &str = "types";
/// The settings that a session option, a header or a cookie can carry.
pub(super) const NAMES: [&str; 6] = [
    CATALOG,
    SCHEMA,
    TIME_ZONE,
    "skyline.rewrite_exists",
    "skyline.sampling",
    "skyline.seed",
];

/// Applies one setting to `state`, and fails if a client may not choose it. The name is checked
/// here because settings also come from tickets, which are not trusted.
pub(super) fn apply(state: &mut SessionState, name: &str, value: &str) -> Result<()> {
    let options = state.config_mut().options_mut();
    match name {
        CATALOG => options.catalog.default_catalog = value.into(),
        SCHEMA => options.catalog.default_schema = value.into(),
        TIME_ZONE => set_time_zone(state, value)?,
        TYPES => {
            let types = match value {
                "arrow" => TypeSet::Arrow,
                "jdbc" => TypeSet::Jdbc,
                _ => return Err(status::invalid("skyline-types must be arrow or jdbc")),
            };
            state.config_mut().set_extension(Arc::new(types));
        }
        _ if name.starts_with("skyline.") => options.set(name, value).map_err(status::of)?,
        _ => return Err(status::invalid(format!("{name} is not a client's setting"))),
    }
    Ok(())
}

/// Sets the time zone of `state`, and fails if `zone` is none.
fn set_time_zone(state: &mut SessionState, zone: &str) -> Result<()> {
    if zone.parse::<Tz>().is_err() {
        return Err(status::invalid(format!(
            "'{zone}' is not a time zone: give a name such as 'Asia/Tokyo', or an offset such as \
             '+09:00'"
        )));
    }
    state.config_mut().options_mut().execution.time_zone = Some(zone.into());
    // Functions such as `now()` hold the zone that they were made with.
    let functions = state.scalar_functions().values();
    let remade: Vec<_> = functions
        .filter_map(|function| function.inner().with_updated_config(state.config_options()))
        .collect();
    for function in remade {
        state.register_udf(Arc::new(function)).map_err(status::of)?;
    }
    Ok(())
}

/// Returns the default catalog and schema of `state`, as settings.
pub(super) fn catalog_and_schema(state: &SessionState) -> Settings {
    let defaults = &state.config_options().catalog;
    Settings::from([
        (CATALOG.into(), defaults.default_catalog.clone()),
        (SCHEMA.into(), defaults.default_schema.clone()),
    ])
}

/// Returns the name of the header, and of the cookie, that carries a setting. For example,
/// `skyline.seed` travels as `skyline-seed`, and `time_zone` as `skyline-time-zone`.
pub(super) fn header(name: &str) -> String {
    let name = name.trim_start_matches("skyline.");
    format!("skyline-{}", name.replace('_', "-"))
}

/// Returns the settings in the headers and cookies of a call. A header overrides a cookie.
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
        // An empty cookie is one that `set_cookie` has cleared, so it sets nothing.
        (headers.contains_key(&key) || !value.is_empty()).then(|| (name.to_owned(), value))
    };
    let mut settings: Settings = NAMES.into_iter().chain([TYPES]).filter_map(value).collect();
    // The JDBC driver does not name itself, so every Java client is taken for it.
    let agent = headers
        .get("user-agent")
        .and_then(|name| name.to_str().ok());
    if agent.is_some_and(|agent| agent.contains("grpc-java")) {
        settings.entry(TYPES.into()).or_insert("jdbc".into());
    }
    settings
}

/// Adds a `set-cookie` header that has the client keep a setting, or forget it if `value` is
/// `None`.
///
/// Cookies are needed because gRPC silently replaces an idle or broken connection. If only the
/// connection held the schema, a query could then read another table of the same name.
pub(super) fn set_cookie(headers: &mut MetadataMap, name: &str, value: Option<&String>) {
    let cookie = match value {
        Some(value) => format!("{}={}", header(name), URL_SAFE_NO_PAD.encode(value)),
        None => format!("{}=; Max-Age=0", header(name)),
    };
    if let Ok(cookie) = AsciiMetadataValue::try_from(cookie) {
        headers.append("set-cookie", cookie);
    }
}
