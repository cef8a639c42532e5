//! `portaria doctor`: checks the configuration and all that it names, and changes nothing.

mod finding;
mod machine;
mod servers;
mod services;
mod storage;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;

use super::installation::Installation;
use super::{table, terminal};
use crate::config::Config;
use crate::store::DataDir;
use finding::{Finding, Status};

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Options {
    /// The address that `serve` is given [default: server.listen]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    installation: Installation,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
}

pub async fn run(options: Options) -> Result<()> {
    let config = match options.installation.config() {
        Ok(config) => config,
        Err(error) => {
            let mend = "correct it and run this again; the other checks depend on it";
            print(&[Finding::failed("configuration", finding::cause(&error), mend)], options.json)?;
            return Err(error);
        }
    };
    let findings = examine(&config, &options).await;
    print(&findings, options.json)?;
    let failed = findings.iter().filter(|finding| finding.has_failed()).map(|finding| finding.check);
    let failed: Vec<_> = failed.collect();
    ensure!(failed.is_empty(), "these checks failed: {}", failed.join(", "));
    Ok(())
}

async fn examine(config: &Config, options: &Options) -> Vec<Finding> {
    let data = DataDir::at(&config.server.data_dir);
    let address = options.listen.clone().unwrap_or_else(|| config.server.listen.to_string());
    // Together, so that servers that do not answer cost one wait between them.
    let (database, files, redis, qdrant, listening, ocr) = tokio::join!(
        storage::database_and_master_key(config, &data),
        servers::file_store(config, &data),
        servers::redis(config),
        servers::qdrant(config),
        machine::listen_address(&address, &data),
        machine::ocr(),
    );
    let source = options.installation.config_file().map_or("the defaults".into(), |path| path.display().to_string());
    let mut findings = vec![Finding::ok("configuration", source), storage::data_folder(&config.server.data_dir)];
    findings.extend(database);
    findings.extend([files, redis, qdrant, Some(listening)].into_iter().flatten());
    findings.extend(services::examine(config).await);
    findings.extend(machine::local_models(config));
    findings.push(ocr);
    findings
}

async fn in_time<T, E: Into<anyhow::Error>>(probe: impl Future<Output = Result<T, E>>) -> Result<T> {
    let outcome = tokio::time::timeout(PATIENCE, probe).await.ok();
    outcome.with_context(|| format!("no answer in {} s", PATIENCE.as_secs()))?.map_err(Into::into)
}

fn print(findings: &[Finding], as_json: bool) -> Result<()> {
    if as_json {
        let status = findings.iter().map(|finding| finding.status).max().unwrap_or(Status::Ok);
        return Ok(terminal::print_json(&json!({"status": status, "checks": findings}))?);
    }
    let rows = findings.iter().flat_map(|Finding { status, check, detail, mend }| {
        let found = vec![status.to_string(), (*check).to_owned(), terminal::one_line(detail)];
        let mend = mend.iter().map(|mend| vec![String::new(), String::new(), format!("to mend it: {mend}")]);
        [found].into_iter().chain(mend)
    });
    Ok(terminal::print(&table::align(&Vec::from_iter(rows), |_| false))?)
}
