//! The `portaria` command.

mod api;
mod audit;
mod backup;
mod banner;
mod doctor;
mod exit;
mod installation;
mod logging;
mod maintenance;
mod serve;
mod settings;
mod table;
pub mod terminal;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use tokio::runtime::Builder;
use tokio_rustls::rustls::crypto::aws_lc_rs;

use crate::evals;
use crate::knowledge::extract::child;
use crate::store::Id;
use crate::telemetry::Traces;
use api::{ask, demo, ingest, keys, search, tenants, usage, users};
use installation::Installation;

/// An OpenAI-compatible gateway that answers from your documents.
#[derive(Parser)]
#[command(name = "portaria", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Options),
    /// Check the configuration and each thing that it names, and say how to mend what is wrong
    Doctor(doctor::Options),
    /// Ask a running server a question, and get an answer with its sources
    Ask(ask::Options),
    /// Find passages in a running server's documents
    Search(search::Options),
    /// List, add, suspend and resume tenants
    Tenants(tenants::Options),
    /// List, add, change and invite a tenant's users
    Users(users::Options),
    /// List, make and revoke a tenant's API keys
    Keys(keys::Options),
    /// Show a tenant's usage and cost
    Usage(usage::Options),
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
    /// Print the script that completes these commands in a shell
    Completions { shell: Shell },
    /// Run by the server, to read one file
    #[command(hide = true)]
    Extract { job: String },
}

pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Extract { job } => child::serve(&job),
        Command::Completions { shell } => print_completions(shell),
        Command::Doctor(options) => in_runtime(doctor::run(options)),
        Command::Ask(options) => in_runtime(ask::run(options)),
        Command::Search(options) => in_runtime(search::run(options)),
        Command::Tenants(options) => in_runtime(tenants::run(options)),
        Command::Users(options) => in_runtime(users::run(options)),
        Command::Keys(options) => in_runtime(keys::run(options)),
        Command::Usage(options) => in_runtime(usage::run(options)),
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
    let _ = writeln!(logging::MaskedLine::default(), "error: {}", terminal::harmless(&format!("{error:#}")));
    exit::code_of(&error)
}

/// Through a buffer, since the generator panics on a closed pipe.
fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "portaria", &mut script);
    Ok(terminal::print(&String::from_utf8(script)?)?)
}

fn in_runtime(command: impl Future<Output = Result<()>>) -> Result<()> {
    logging::install()?;
    // Two are linked in, so TLS clients would not know which to take.
    let _ = aws_lc_rs::default_provider().install_default();
    let _traces = Traces::install()?;
    // On one core there is no work to steal, and the simpler scheduler is faster.
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder = if has_one_core { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_timeout(Duration::from_secs(5));
    outcome
}
