//! Flight's session actions, which set, get and drop a client's settings.
//!
//! A session is the client's connection: see `connection`. The `settings` module says which
//! settings there are.

use std::collections::BTreeMap;

use bytes::Bytes;
use datafusion::common::config::ExtensionOptions;
use datafusion::execution::SessionState;
use prost::Message;
use tonic::Response;

use self::messages::*;
use super::connection::ClientState;
use super::settings::{self, CATALOG, SCHEMA, Settings, TIME_ZONE};
use super::views::Views;
use super::{Result, status};
use crate::SkylineOptions;

pub(super) const SET_OPTIONS: &str = "SetSessionOptions";
pub(super) const GET_OPTIONS: &str = "GetSessionOptions";
pub(super) const CLOSE: &str = "CloseSession";

/// Carries out `SetSessionOptions`. Each option succeeds or fails by itself, and an option without
/// a value goes back to the server's default.
pub(super) fn set_options(
    body: Bytes,
    client: &ClientState,
    server: &SessionState,
) -> Result<Response<Vec<u8>>> {
    let Options { options } = Options::decode(body).map_err(status::invalid)?;
    let mut chosen = client.current_settings();
    let (mut errors, mut cookies) = (BTreeMap::new(), Vec::new());
    // The options are sorted by name, so `catalog` is set before `schema` is looked for in it.
    for (name, OptionValue { value }) in options {
        let outcome = check(&name, value, &chosen, server).and_then(|value| {
            let is_kept = client.keep(&name, value.clone());
            // JDBC names the catalog even if it is the server's default. That must succeed on a
            // connection that cannot hold settings too.
            let is_default = value.is_none()
                || value.as_ref() == settings::catalog_and_schema(server).get(&name);
            (is_kept || is_default)
                .then_some(value)
                .ok_or(OptionErrorCode::CannotBeSet)
        });
        match outcome {
            Ok(Some(value)) => drop(chosen.insert(name.clone(), value)),
            Ok(None) => drop(chosen.remove(&name)),
            Err(refusal) => {
                let value = refusal as i32;
                errors.insert(name, OptionError { value });
                continue;
            }
        }
        // The other settings get no cookie, since it would override a later `SET`.
        if [CATALOG, SCHEMA].contains(&name.as_str()) {
            cookies.push(name);
        }
    }
    let mut response = Response::new(SetResult { errors }.encode_to_vec());
    for name in cookies {
        settings::set_cookie(response.metadata_mut(), &name, chosen.get(&name));
    }
    Ok(response)
}

/// Carries out `GetSessionOptions`: returns the values that the client's next query would run with.
pub(super) fn get_options(
    client: &ClientState,
    server: &SessionState,
) -> Result<Response<Vec<u8>>> {
    let mut state = server.clone();
    for (name, value) in client.current_settings() {
        settings::apply(&mut state, &name, &value)?;
    }
    let skyline = state.config_options().extensions.get::<SkylineOptions>();
    let entries = skyline.into_iter().flat_map(SkylineOptions::entries);
    let entries = entries.filter_map(|entry| Some((entry.key, entry.value?)));
    let option = |(name, text)| {
        let value = Some(Value::Text(text));
        (name, OptionValue { value })
    };
    let zone = state.config_options().execution.time_zone.clone();
    let options = entries
        .chain(zone.map(|zone| (TIME_ZONE.into(), zone)))
        .chain(settings::catalog_and_schema(&state))
        .map(option)
        .collect();
    Ok(Response::new(Options { options }.encode_to_vec()))
}

/// Carries out `CloseSession`: drops the client's settings, views, last report and cookies. The
/// connection stays open, as if it were new.
pub(super) fn close(client: &ClientState) -> Response<Vec<u8>> {
    client.forget();
    if let Some(views) = &client.views {
        *views.lock() = Views::default();
    }
    let mut response = Response::new(CloseResult { status: CLOSED }.encode_to_vec());
    for name in [CATALOG, SCHEMA] {
        settings::set_cookie(response.metadata_mut(), name, None);
    }
    response
}

/// Validates one option, and returns its value as text, or `None` if it is to be unset. `chosen`
/// has the client's other settings, whose catalog a schema must be in.
fn check(
    name: &str,
    value: Option<Value>,
    chosen: &Settings,
    server: &SessionState,
) -> Result<Option<String>, OptionErrorCode> {
    if !settings::NAMES.contains(&name) {
        return Err(OptionErrorCode::InvalidName);
    }
    let text = match value {
        None => return Ok(None),
        Some(Value::Text(text)) if text.is_empty() => return Ok(None),
        Some(Value::Text(text)) => text,
        Some(Value::Integer(number)) => number.to_string(),
        Some(_) => return Err(OptionErrorCode::InvalidValue),
    };
    let is_valid = match name {
        CATALOG => server.catalog_list().catalog(&text).is_some(),
        SCHEMA => {
            let default = &server.config_options().catalog.default_catalog;
            let catalog = server
                .catalog_list()
                .catalog(chosen.get(CATALOG).unwrap_or(default));
            catalog.is_some_and(|catalog| catalog.schema(&text).is_some())
        }
        _ => settings::apply(&mut server.clone(), name, &text).is_ok(),
    };
    is_valid
        .then_some(Some(text))
        .ok_or(OptionErrorCode::InvalidValue)
}

/// The protobuf messages of Flight's session actions, which the `arrow-flight` crate lacks.
mod messages {
    use std::collections::BTreeMap;

    use prost::{Message, Oneof};

    /// The request of `SetSessionOptions`, and also the result of `GetSessionOptions`.
    #[derive(Message)]
    pub struct Options {
        #[prost(btree_map = "string, message", tag = "1")]
        pub options: BTreeMap<String, OptionValue>,
    }

    /// The value of one option. A request leaves it out to unset the option.
    #[derive(PartialEq, Message)]
    pub struct OptionValue {
        #[prost(oneof = "Value", tags = "1, 2, 3, 4, 5")]
        pub value: Option<Value>,
    }

    #[derive(PartialEq, Oneof)]
    pub enum Value {
        #[prost(string, tag = "1")]
        Text(String),
        #[prost(bool, tag = "2")]
        Boolean(bool),
        #[prost(sfixed64, tag = "3")]
        Integer(i64),
        #[prost(double, tag = "4")]
        Double(f64),
        /// A list of strings, which stays encoded because no option takes one.
        #[prost(bytes, tag = "5")]
        List(Vec<u8>),
    }

    /// The result of `SetSessionOptions`, with an error for each option that was refused.
    #[derive(Message)]
    pub struct SetResult {
        #[prost(btree_map = "string, message", tag = "1")]
        pub errors: BTreeMap<String, OptionError>,
    }

    #[derive(PartialEq, Message)]
    pub struct OptionError {
        /// An [`OptionErrorCode`], as its number.
        #[prost(int32, tag = "1")]
        pub value: i32,
    }

    /// The protocol's reasons for refusing an option.
    pub enum OptionErrorCode {
        InvalidName = 1,
        InvalidValue = 2,
        CannotBeSet = 3,
    }

    /// The result of `CloseSession`.
    #[derive(Message)]
    pub struct CloseResult {
        #[prost(int32, tag = "1")]
        pub status: i32,
    }

    /// The status that says that the session has been closed.
    pub const CLOSED: i32 = 1;
}
