//! The settings that only their own domain can judge. `serve` asks before it makes anything, and `doctor` asks too.

use anyhow::Result;

use crate::config::Config;
use crate::http::tls_acceptor;
use crate::ledger::Prices;
use crate::mail::Mailer;
use crate::tasks::Tasks;

pub fn check(config: &Config) -> Result<()> {
    check_prices(config).and(check_tls(config)).and(check_mail(config))
}

pub fn check_prices(config: &Config) -> Result<()> {
    Prices::new(config).map(drop)
}

pub fn check_tls(config: &Config) -> Result<()> {
    let checked = config.server.tls.as_ref().map(tls_acceptor).transpose();
    checked.map(drop).map_err(|error| error.context("server.tls"))
}

pub fn check_mail(config: &Config) -> Result<()> {
    Mailer::new(config, &Tasks::default()).map(drop)
}
