//! Runs a query on `skyline serve`, and prints its rows and reports:
//!
//! ```text
//! cargo run --example flight_client -- http://127.0.0.1:32010 "SELECT * FROM t SKYLINE OF a1, a2"
//! ```

use std::error::Error;

use arrow_flight::decode::DecodedPayload;
use arrow_flight::sql::client::FlightSqlServiceClient;
use datafusion::arrow::util::pretty::print_batches;
use datafusion_skyline::Report;
use futures::TryStreamExt;
use tonic::transport::Channel;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, url, sql] = <[String; 3]>::try_from(std::env::args().collect::<Vec<_>>())
        .map_err(|_| "usage: flight_client URL SQL")?;
    let mut client = FlightSqlServiceClient::new(Channel::from_shared(url)?.connect().await?);
    if let Ok(token) = std::env::var("SKYLINE_TOKEN") {
        client.set_token(token);
    }

    let (mut batches, mut reports) = (Vec::new(), Vec::new());
    let info = client.execute(sql, None).await?;
    for ticket in info
        .endpoint
        .into_iter()
        .filter_map(|endpoint| endpoint.ticket)
    {
        let mut messages = client.do_get(ticket).await?.into_inner();
        while let Some(message) = messages.try_next().await? {
            if !message.app_metadata().is_empty() {
                reports.extend(serde_json::from_slice::<Vec<Report>>(
                    &message.app_metadata(),
                )?);
            }
            if let DecodedPayload::RecordBatch(batch) = message.payload {
                batches.push(batch);
            }
        }
    }
    print_batches(&batches)?;
    reports.iter().for_each(|report| println!("{report}"));
    Ok(())
}
