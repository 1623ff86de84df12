//! Checks the options of `ATTACH`. An error here quotes no value, since any might be a misplaced
//! secret.

use std::collections::BTreeMap;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use url::Url;

/// The names of all options. `src/sql/secrets.rs` in the root crate says which may be shown.
const NAMES: [&str; 13] = [
    "TYPE",
    "ENDPOINT",
    "TOKEN",
    "CLIENT_ID",
    "CLIENT_SECRET",
    "OAUTH2_SERVER_URI",
    "OAUTH2_SCOPE",
    "AUTHORIZATION_TYPE",
    "REGION",
    "SIGV4_SERVICE",
    "PREFIX",
    "ACCESS_DELEGATION_MODE",
    "READ_ONLY",
];

/// The options that have not been taken yet, by their names in upper case.
pub(super) struct Options(BTreeMap<String, String>);

impl Options {
    /// Fails if an option is unknown, empty or given twice, or if it asks for writing.
    pub fn new(given: Vec<(String, String)>) -> Result<Self> {
        let mut options = Self(BTreeMap::new());
        for (name, value) in given {
            let name = name.to_ascii_uppercase();
            if !NAMES.contains(&name.as_str()) {
                let known = NAMES.join(", ");
                return plan_err!("ATTACH has no option {name}. Its options are {known}");
            }
            // A secret that was read from a file often ends in a line break.
            let value = value.trim();
            if value.is_empty() {
                return plan_err!("the option {name} is empty");
            }
            if options.0.insert(name.clone(), value.into()).is_some() {
                return plan_err!("the option {name} is given twice");
            }
        }
        match options.choice("READ_ONLY", &["true", "false"])? {
            Some("false") => plan_err!("an attached catalog is always read-only"),
            _ => Ok(options),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// Takes an option whose value must be one of `choices`, in any case.
    pub fn choice(&mut self, name: &str, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let chosen = |value: String| {
            let found = choices.iter().find(|one| one.eq_ignore_ascii_case(&value));
            let refusal = || plan_datafusion_err!("{name} must be {}", choices.join(" or "));
            found.copied().ok_or_else(refusal)
        };
        self.take(name).map(chosen).transpose()
    }

    /// Takes an option whose value must be a web URL.
    pub fn url(&mut self, name: &str) -> Result<Option<Url>> {
        self.take(name).map(|text| web_url(name, &text)).transpose()
    }

    /// Fails if any option has not been taken. `with` says what such an option does not go with.
    pub fn finish(self, with: &str) -> Result<()> {
        match self.0.keys().next() {
            Some(name) => plan_err!("the option {name} does not go with {with}"),
            None => Ok(()),
        }
    }
}

/// Parses the URL that `what` names. A URL that could hold a secret is refused, so that errors may
/// show the others.
pub(super) fn web_url(what: &str, text: &str) -> Result<Url> {
    let url = Url::parse(text).ok();
    let Some(url) = url.filter(|url| ["http", "https"].contains(&url.scheme())) else {
        return plan_err!("{what} must be a URL that starts with https:// or http://");
    };
    let has_user = !url.username().is_empty() || url.password().is_some();
    match has_user || url.query().is_some() || url.fragment().is_some() {
        true => plan_err!("{what} must be a URL without a user, a password or a query"),
        false => Ok(url),
    }
}
