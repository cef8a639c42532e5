//! The `portaria` command.

mod audit;
mod backup;
mod banner;
mod demo;
mod ingest;
mod installation;
mod logging;
mod maintenance;
mod serve;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tokio_rustls::rustls::crypto::aws_lc_rs;

use crate::evals;
use crate::knowledge::extract::child;
use crate::store::Id;
use crate::telemetry::Traces;
use installation::Installation;

/// An OpenAI-compatible gateway that answers from your documents.
#[derive(Parser)]
#[command(name = "portaria", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Options),
    /// Print a new key for a tenant's owner, when the old ones are lost
    OwnerKey {
        #[command(flatten)]
        installation: Installation,
        /// The tenant's id [default: the tenant made at first start]
        #[arg(long, value_name = "ID")]
        tenant: Option<Id>,
    },
    /// Make a running server's documents match a folder
    Ingest(ingest::Options),
    /// Fill a running server's tenant with invented records and documents
    Demo(demo::Options),
    /// Rebuild the vector index from the database, while the server is stopped
    Reindex(Installation),
    /// Prove that the ledger's counters agree with its usage events
    CheckLedger {
        #[command(flatten)]
        installation: Installation,
        /// Rebuild the counters of each tenant where they do not
        #[arg(long)]
        rebuild: bool,
    },
    /// Check the audit trail
    #[command(subcommand)]
    Audit(audit::Command),
    /// Wrap every tenant's key with a new master key, while the server is stopped
    RotateMasterKey(Installation),
    /// Copy an embedded installation to a new folder, while it runs
    Backup(backup::Options),
    /// Check a backup, and make a new data folder from it
    Restore {
        /// The folder that `backup` made
        backup: PathBuf,
        #[command(flatten)]
        installation: Installation,
    },
    /// Move a stopped, embedded installation to the servers that PORTARIA_DATABASE_URL and its like name
    MigrateTo(Installation),
    /// Measure quality on an offline suite
    Eval(evals::Options),
    /// Run by the server, to read one file
    #[command(hide = true)]
    Extract { job: String },
}

pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Extract { job } => child::serve(&job),
        Command::Ingest(options) => in_runtime(ingest::run(options)),
        Command::Demo(options) => in_runtime(demo::run(options)),
        Command::Reindex(installation) => in_runtime(maintenance::reindex(installation)),
        Command::CheckLedger { installation, rebuild } => in_runtime(maintenance::check_ledger(installation, rebuild)),
        Command::Audit(command) => in_runtime(audit::run(command)),
        Command::RotateMasterKey(installation) => in_runtime(maintenance::rotate_master_key(installation)),
        Command::Backup(options) => in_runtime(backup::back_up(options)),
        Command::Restore { backup, installation } => backup::restore(&backup, &installation),
        Command::MigrateTo(installation) => in_runtime(maintenance::migrate_to(installation)),
        Command::Eval(options) => in_runtime(evals::run(options)),
        Command::Serve(options) => in_runtime(serve::run(options)),
        Command::OwnerKey { installation, tenant } => in_runtime(maintenance::print_owner_key(installation, tenant)),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(logging::MaskedLine::default(), "error: {error:#}");
    ExitCode::FAILURE
}

fn in_runtime(command: impl Future<Output = Result<()>>) -> Result<()> {
    logging::install()?;
    // Two are linked in, so TLS clients would not know which to take.
    let _ = aws_lc_rs::default_provider().install_default();
    let _traces = Traces::install()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_timeout(Duration::from_secs(5));
    outcome
}
