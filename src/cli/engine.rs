//! The flags that configure the query engine. All subcommands and the Python binding share them,
//! and `session` turns them into a DataFusion session.

use std::path::PathBuf;

use clap::{Args, Command, FromArgMatches};
use datafusion::common::{Result, plan_datafusion_err};

use super::units::parse_size;
use skyline_tables::StoreOptions;

#[derive(Args, Clone)]
pub(crate) struct EngineFlags {
    /// The most memory that queries may reserve, such as 512m or 10g
    #[arg(short = 'm', long, value_name = "SIZE", value_parser = parse_size, global = true)]
    pub memory_limit: Option<usize>,

    /// Where to keep what the footers of each folder say [default: in the user's cache folder]
    #[arg(long, value_name = "FOLDER", env = "SKYLINE_CACHE_DIR", global = true)]
    pub cache_dir: Option<PathBuf>,

    /// Neither reads nor writes that cache
    #[arg(long, env = "SKYLINE_NO_CACHE", value_parser = clap::builder::FalseyValueParser::new(), global = true)]
    pub no_cache: bool,

    /// Runs queries on the cluster of this scheduler
    #[cfg(feature = "cluster")]
    #[arg(long, value_name = "HOST:PORT", global = true)]
    pub cluster: Option<String>,

    /// The options of object stores, which only the Python binding sets. They have no flag because
    /// they hold credentials, and other users of a machine can read a command line.
    #[arg(skip)]
    pub store_options: StoreOptions,
}

impl EngineFlags {
    /// Parses `flags`, such as `--memory-limit=1g`. An absent flag falls back to its environment
    /// variable, if it has one.
    pub fn from_flags(flags: &[String]) -> Result<Self> {
        let command = Self::augment_args(Command::new("skyline").no_binary_name(true));
        let matches = command.try_get_matches_from(flags);
        let engine = matches.and_then(|matches| Self::from_arg_matches(&matches));
        engine.map_err(|error| {
            // Only the first line of clap's message has the cause. The rest is usage text.
            let text = error.to_string();
            let cause = text.lines().next().unwrap_or_default();
            plan_datafusion_err!("{}", cause.trim_start_matches("error: "))
        })
    }
}
