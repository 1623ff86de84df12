//! The `skyline.*` settings, as an extension of DataFusion's configuration.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

/// The `skyline.*` settings of a session.
///
/// | In SQL | In Rust | Default |
/// |---|---|---|
/// | `SET skyline.sampling = 'rows'` | [`Self::with_sampling`] | [`Sampling::Blocks`] |
/// | `SET skyline.seed = 7` | [`Self::with_seed`] | No seed |
/// | `SET skyline.rewrite_exists = false` | [`Self::with_rewrite_exists`] | `true` |
///
/// With the feature `tables`, the `skyline.text.*` settings are kept here too. They override what
/// is guessed about text files, and are set by name, as with `SET`.
///
/// [`with_skyline`](crate::WithSkyline::with_skyline) adds the default settings to a session that
/// has none. To start with others, pass them to [`SessionConfig::with_option_extension`][with]:
///
/// ```
/// use datafusion::prelude::{SessionConfig, SessionContext};
/// use datafusion_skyline::{SkylineOptions, WithSkyline};
///
/// let options = SkylineOptions::default().with_seed(7);
/// let config = SessionConfig::new().with_option_extension(options);
/// let context = SessionContext::new_with_config(config).with_skyline();
/// ```
///
/// [with]: datafusion::prelude::SessionConfig::with_option_extension
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SkylineOptions {
    /// How `APPROX SKYLINE ε δ` draws its sample.
    pub sampling: Sampling,
    /// The seed of all samples. With a seed, a query gives the same rows from the same files
    /// whatever the number of threads, except under `WITHIN`. Without one, each execution draws its
    /// own seed.
    pub seed: Option<u64>,
    /// Whether `skyline.rewrite_exists` is off, so that DataFusion runs every `EXISTS` by itself.
    pub(crate) keeps_exists: bool,
    /// The `skyline.text.*` settings.
    #[cfg(feature = "tables")]
    pub(crate) text: skyline_text::TextOptions,
}

/// How `APPROX SKYLINE ε δ` draws its sample: the setting `skyline.sampling`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sampling {
    /// Draws whole pages, with a stopping rule that holds for any order of rows. This is the only
    /// method that `WITHIN` accepts.
    #[default]
    Blocks,
    /// Draws single rows, as in the paper. The guarantee holds for any order of rows, but each row
    /// costs the reading of a page.
    Rows,
    /// Takes the rows of a few pages. The guarantee then rests on your promise that the order of
    /// the table's rows is random.
    Shuffled,
}

impl Sampling {
    /// Returns the value as `SET skyline.sampling` spells it.
    fn name(self) -> &'static str {
        match self {
            Self::Blocks => "blocks",
            Self::Rows => "rows",
            Self::Shuffled => "shuffled",
        }
    }
}

impl SkylineOptions {
    /// Sets [`Self::sampling`].
    #[must_use]
    pub fn with_sampling(self, sampling: Sampling) -> Self {
        Self { sampling, ..self }
    }

    /// Sets [`Self::seed`].
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        let seed = Some(seed);
        Self { seed, ..self }
    }

    /// Sets whether `EXISTS` with inequalities between its two sides is answered from the skyline of
    /// its subquery. That changes only the time that a query takes.
    #[must_use]
    pub fn with_rewrite_exists(self, rewrite: bool) -> Self {
        let keeps_exists = !rewrite;
        Self {
            keeps_exists,
            ..self
        }
    }
}

impl ConfigExtension for SkylineOptions {
    const PREFIX: &'static str = "skyline";
}

impl ExtensionOptions for SkylineOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        #[cfg(feature = "tables")]
        if let Some(key) = key.strip_prefix("text.") {
            return self.text.set(key, value);
        }
        let word = value.trim().to_lowercase();
        match (key, word.as_str()) {
            ("seed", "" | "null" | "default") => self.seed = None,
            ("seed", number) => {
                let refusal = |_| {
                    config_datafusion_err!(
                        "skyline.seed must be a whole number from 0 to 2^64 − 1, not '{value}'"
                    )
                };
                self.seed = Some(number.parse().map_err(refusal)?);
            }
            ("sampling", "blocks" | "default") => self.sampling = Sampling::Blocks,
            ("sampling", "rows") => self.sampling = Sampling::Rows,
            ("sampling", "shuffled") => self.sampling = Sampling::Shuffled,
            ("sampling", _) => {
                return config_err!(
                    "skyline.sampling must be 'blocks', 'rows' or 'shuffled', not '{value}'"
                );
            }
            ("rewrite_exists", "true" | "default") => self.keeps_exists = false,
            ("rewrite_exists", "false") => self.keeps_exists = true,
            ("rewrite_exists", _) => {
                return config_err!("skyline.rewrite_exists must be true or false, not '{value}'");
            }
            _ => {
                let known = match cfg!(feature = "tables") {
                    true => {
                        "skyline.rewrite_exists, skyline.sampling, skyline.seed and skyline.text.*"
                    }
                    false => "skyline.rewrite_exists, skyline.sampling and skyline.seed",
                };
                return config_err!("skyline.{key} is not a setting: there are {known}");
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entries = [
            ConfigEntry {
                key: "skyline.rewrite_exists".into(),
                value: Some((!self.keeps_exists).to_string()),
                description: "Answers EXISTS with inequalities from the skyline of its subquery",
            },
            ConfigEntry {
                key: "skyline.sampling".into(),
                value: Some(self.sampling.name().into()),
                description: "How APPROX SKYLINE draws its sample: blocks, rows or shuffled",
            },
            ConfigEntry {
                key: "skyline.seed".into(),
                value: self.seed.map(|seed| seed.to_string()),
                description: "Makes samples repeatable. Unset, each execution draws its own",
            },
        ]
        .into_iter();
        #[cfg(feature = "tables")]
        let entries = entries.chain(self.text.entries());
        entries.collect()
    }
}
