//! Names an earlier version of a Delta or an Iceberg table.

use std::fmt;

use chrono::{DateTime, SecondsFormat};

/// The version of a table that time travel asks for. It is displayed as a literal of SQL.
#[derive(Clone, Debug, PartialEq)]
pub enum AsOf {
    /// The number of a Delta version, or the id of an Iceberg snapshot.
    Number(i64),
    /// The name of an Iceberg branch or tag.
    Name(String),
    /// The version that was current at this time, in milliseconds since 1970.
    Time(i64),
}

impl fmt::Display for AsOf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number}"),
            Self::Name(name) => write!(f, "'{name}'"),
            Self::Time(millis) => match DateTime::from_timestamp_millis(*millis) {
                Some(time) => write!(f, "'{}'", time.to_rfc3339_opts(SecondsFormat::AutoSi, true)),
                None => write!(f, "'{millis} ms after 1970'"),
            },
        }
    }
}
