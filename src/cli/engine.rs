//! The flags that all subcommands share.

use std::path::PathBuf;

use clap::{Args, Command, FromArgMatches};
use datafusion::common::{Result, plan_datafusion_err};

use super::units::parse_size;
use skyline_tables::StoreOptions;

#[derive(Args, Clone)]
pub(crate) struct Engine {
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

    /// No flag, since other users of a machine can read those.
    #[arg(skip)]
    pub store_options: StoreOptions,
}

impl Engine {
    /// From these flags, and the variables that stand in for the others.
    pub fn from_flags(flags: &[String]) -> Result<Self> {
        let command = Self::augment_args(Command::new("skyline").no_binary_name(true));
        let matches = command.try_get_matches_from(flags);
        let engine = matches.and_then(|matches| Self::from_arg_matches(&matches));
        engine.map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().next().unwrap_or_default();
            plan_datafusion_err!("{}", cause.trim_start_matches("error: "))
        })
    }
}
