//! Scans of all rows of a manifest, for plain SQL and for a skyline to take over.

mod exec;
mod layout;
mod replace;
mod rule;
mod stock;

pub use exec::{ManifestExec, Snapshot};
pub use layout::Layout;
pub use replace::replacement_of;
pub use rule::{StockScans, needs_stock};
pub use stock::StockScan;
