//! Reloads the server's files at each SIGHUP.
//!
//! The tokens, the certificate and the scripts are each replaced or kept on their own, and the
//! scripts have a loop of their own. So a token is revoked even if a script is wrong or slow.

use std::convert::Infallible;

use datafusion::common::Result;

use super::files::ConfigFile;
use super::init::InitScripts;
use super::metrics::ServerMetrics;
use super::retry::LoadedSession;
use super::router::FlightRouter;
use super::tls::Tls;
use super::tokens;
use crate::cli::diagnosis;
use crate::cli::service::Hangups;

/// The parts of a running server that a reload changes.
pub(super) struct Reloader<'a> {
    pub router: &'a FlightRouter,
    pub metrics: &'a ServerMetrics,
}

impl Reloader<'_> {
    /// Reloads the tokens and the certificate at each of `hangups`.
    pub async fn credentials(
        &self,
        mut hangups: Hangups,
        tokens: Option<&ConfigFile>,
        tls: Option<&Tls>,
    ) -> Infallible {
        loop {
            hangups.next().await;
            if tokens.is_some() {
                let service = self.router.current();
                let read = tokens::read(tokens).map(Option::unwrap_or_default);
                self.log("tokens", read.map(|tokens| service.set_tokens(tokens)));
            }
            if let Some(tls) = tls {
                self.log("certificate", tls.reload());
            }
        }
    }

    /// Reloads `scripts` at each of `hangups`. Meanwhile retries the deferred statements of the
    /// session that is being served, which is `session` at first.
    pub async fn tables(
        &self,
        mut hangups: Hangups,
        mut scripts: InitScripts<'_>,
        mut session: LoadedSession,
    ) -> Infallible {
        loop {
            let next = async {
                loop {
                    hangups.next().await;
                    match scripts.load().await {
                        Ok(next) => return next,
                        Err(error) => self.log("tables", Err(error)),
                    }
                }
            };
            session = tokio::select! {
                next = next => next,
                never = session.retry(&self.metrics.unavailable_tables) => match never {},
            };
            let service = self.router.current().with_session(&session.context);
            self.router.replace(service);
            self.log("tables", Ok(()));
        }
    }

    fn log(&self, what: &str, outcome: Result<()>) {
        match outcome {
            Ok(()) => tracing::info!("reloaded the {what}"),
            Err(error) => {
                self.metrics.reload_failures.inc();
                let cause = diagnosis::explain(&error);
                tracing::error!(?cause, "kept the old {what}");
            }
        }
    }
}
