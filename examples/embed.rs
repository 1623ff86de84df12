//! Embeds the plugin in a DataFusion session: `cargo run --example embed`.

use datafusion::common::Result;
use datafusion::prelude::{SessionContext, col};
use datafusion_skyline::{Criteria, SkylineContextExt, SkylineDataFrameExt, WithSkyline};

#[tokio::main]
async fn main() -> Result<()> {
    let context = SessionContext::new().with_skyline();

    // A table from `register_parquet` works in the same way.
    let hotels = "CREATE TABLE hotels AS
        SELECT value AS id, 50 + value * 7919 % 400 AS price, value * 104729 % 97 AS rating
        FROM range(1000000)";
    context.sql(hotels).await?;

    let sql = "SELECT * FROM hotels APPROX SKYLINE 0.05 0.05 OF DISTINCT price MIN, rating MAX";
    context.sql_with_skyline(sql).await?.show().await?;

    let criteria = Criteria::new()
        .min(col("price"))
        .max(col("rating"))
        .distinct();
    context
        .table("hotels")
        .await?
        .skyline(criteria)?
        .show()
        .await?;

    for report in context.take_skyline_reports() {
        println!("{report}");
    }
    Ok(())
}
