//! Where stores take their credentials, regions and endpoints from.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// Options that stand in for the environment's variables. With none, the environment holds.
#[derive(Clone, Default, PartialEq)]
pub struct StoreOptions(Arc<[(String, String)]>);

impl StoreOptions {
    /// Each is named like a variable, or as `object_store` has it, in any case.
    #[cfg(all(feature = "s3", feature = "gcs", feature = "azure"))]
    pub fn new(options: &[(String, String)]) -> datafusion::common::Result<Self> {
        use object_store::{aws::AmazonS3ConfigKey, azure::AzureConfigKey, gcp::GoogleConfigKey};

        const OWN: [&str; 5] = [
            "aws_endpoint_url_s3",
            "azure_storage_account",
            "azure_storage_connection_string",
            "azure_storage_key",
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

    /// An empty one counts as unset.
    pub(super) fn variable(&self, name: &str) -> Option<String> {
        if self.0.is_empty() {
            return super::client::variable(name);
        }
        let given = self.0.iter().find(|o| o.0.eq_ignore_ascii_case(name));
        given.map(|o| o.1.clone()).filter(|value| !value.is_empty())
    }

    /// A builder with the options that it knows. They are never mixed with the environment's, where
    /// a token may belong to other keys.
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

/// Without the values, which may be secret.
impl fmt::Debug for StoreOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.0.iter().map(|option| &option.0);
        f.debug_list().entries(names).finish()
    }
}
