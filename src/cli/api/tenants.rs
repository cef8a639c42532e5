//! `portaria tenants`

use anyhow::Result;
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::json;

use super::{Output, Server, given};
use crate::store::Id;

const TENANTS: &str = "/admin/tenants";
const FIELDS: [&str; 5] = ["id", "name", "type", "status", "region"];

#[derive(Args)]
#[command(after_help = "The root key is read from PORTARIA_ROOT_KEY, or else from PORTARIA_KEY.")]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Action {
    /// List the tenants
    List,
    /// Add a tenant, and print its owner's key, this once
    Create(NewTenant),
    /// Refuse a tenant's keys until it is resumed
    Suspend { id: Id },
    /// Make a tenant active
    Resume { id: Id },
}

#[derive(Args, Serialize)]
struct NewTenant {
    name: String,
    /// Sets the default masking policy and retention
    #[arg(long = "type", value_name = "TYPE", value_parser = ["consumer", "school", "business"])]
    #[serde(rename = "type")]
    kind: String,
    /// Its first user's address
    #[arg(long, value_name = "EMAIL")]
    owner_email: String,
    /// Its first user's name
    #[arg(long, value_name = "NAME")]
    owner_name: Option<String>,
    /// The ground for processing its data, such as contract or consent
    #[arg(long, value_name = "TEXT")]
    legal_basis: String,
    /// Use only the providers of this region
    #[arg(long)]
    region: Option<String>,
}

pub async fn run(Options { action, server, output }: Options) -> Result<()> {
    let server = server.as_root()?;
    let set_status = async |id: Id, status: &str| {
        output.object(&server.patch(&format!("{TENANTS}/{id}"), json!({"status": status})).await?, &FIELDS)
    };
    match action {
        Action::List => output.rows(&server.list(TENANTS).await?, &FIELDS),
        Action::Create(new) => {
            output.object(&server.post(TENANTS, given(&new)).await?, &[&FIELDS[..], &["owner_key"]].concat())
        }
        Action::Suspend { id } => set_status(id, "suspended").await,
        Action::Resume { id } => set_status(id, "active").await,
    }
}
