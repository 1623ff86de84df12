//! The flags that all subcommands share.

use std::path::PathBuf;

use super::units::parse_size;

#[derive(clap::Args, Clone)]
pub(super) struct Engine {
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
}
