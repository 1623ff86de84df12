//! Decides where stores take their credentials, regions and endpoints from.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// Options for stores that stand in for the environment's variables. If there are no options, as by
/// default, the environment is used.
#[derive(Clone, Default, PartialEq)]
pub struct StoreOptions(Arc<[(String, String)]>);

impl StoreOptions {
    /// Creates the options from pairs of a name and a value. A name is that of an environment
    /// variable or of a configuration key of `object_store`, in upper or lower case. Fails on a
    /// name that no store knows.
    #[cfg(all(feature = "s3", feature = "gcs", feature = "azure"))]
    pub fn new(options: &[(String, String)]) -> datafusion::common::Result<Self> {
        use object_store::{aws::AmazonS3ConfigKey, azure::AzureConfigKey, gcp::GoogleConfigKey};

        // These are the variables that this crate reads itself.
        const OWN: [&str; 7] = [
            "aws_endpoint_url_glue",
            "aws_endpoint_url_s3",
            "azure_storage_account",
            "azure_storage_connection_string",
            "azure_storage_key",
            "google_bearer_token",
            "storage_emulator_host",
        ];
        let is_known = |name: &str| {
            OWN.contains(&name)
                || name.parse::<AmazonS3ConfigKey>().is_ok()
                || name.parse::<AzureConfigKey>().is_ok()
                || name.parse::<GoogleConfigKey>().is_ok()
        };
        if let Some((name, _)) = options.iter().find(|o| !is_known(&o.0.to_lowercase())) {
            return datafusion::common::plan_err!("no store has the option {name}");
        }
        let lowered = options.iter().map(|o| (o.0.to_lowercase(), o.1.clone()));
        Ok(Self(lowered.collect()))
    }

    /// Returns these options, or else the environment's, with `credentials` and `place` over them.
    /// If there are `credentials`, only the options that say how to reach a store are kept.
    #[cfg(feature = "catalogs")]
    pub(super) fn overridden(
        &self,
        credentials: &[(&str, String)],
        place: &[(&str, String)],
    ) -> Self {
        const OF_STORES: [&str; 5] = [
            "aws_",
            "azure_",
            "google_",
            "identity_",
            "storage_emulator_",
        ];
        const OF_PLACE: [&str; 10] = [
            "account_name",
            "allow_",
            "base_url",
            "emulator_host",
            "endpoint",
            "proxy",
            "region",
            "request_payer",
            "timeout",
            "virtual_hosted",
        ];
        let mut options = self.0.to_vec();
        if options.is_empty() {
            let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
                Some((name.to_str()?.to_lowercase(), value.into_string().ok()?))
            };
            options.extend(std::env::vars_os().filter_map(text));
            options.retain(|(name, _)| OF_STORES.iter().any(|start| name.starts_with(start)));
        }
        let given = || credentials.iter().chain(place);
        options.retain(|(name, _)| {
            given().all(|option| option.0 != name)
                && (credentials.is_empty() || OF_PLACE.iter().any(|part| name.contains(part)))
        });
        options.extend(given().map(|(name, value)| (name.to_string(), value.clone())));
        Self(options.into())
    }

    /// Returns the option `name` or, if there are no options at all, the environment's variable. An
    /// empty value counts as unset.
    pub(super) fn variable(&self, name: &str) -> Option<String> {
        if self.0.is_empty() {
            return super::client::variable(name);
        }
        let given = self.0.iter().find(|o| o.0.eq_ignore_ascii_case(name));
        given.map(|o| o.1.clone()).filter(|value| !value.is_empty())
    }

    /// Returns one of `object_store`'s builders, configured with the options that it knows, or from
    /// the environment if there are no options. The two are never mixed, since a token in the
    /// environment may belong to other keys.
    pub(super) fn builder<B: Default, K: FromStr>(
        &self,
        from_env: fn() -> B,
        with_config: fn(B, K, String) -> B,
    ) -> B {
        if self.0.is_empty() {
            return from_env();
        }
        let known = (self.0.iter()).filter_map(|(name, value)| Some((name.parse().ok()?, value)));
        known.fold(B::default(), |builder, (key, value)| {
            with_config(builder, key, value.clone())
        })
    }
}

/// Returns whether the value of one of a builder's options is a word that `object_store` takes for
/// true.
#[cfg(any(feature = "s3", feature = "gcs"))]
pub(super) fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| ["true", "1", "yes", "y", "on"].contains(&&*value.to_lowercase()))
}

/// Shows only the names of the options, since the values may be secret.
impl fmt::Debug for StoreOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.0.iter().map(|option| &option.0);
        f.debug_list().entries(names).finish()
    }
}
