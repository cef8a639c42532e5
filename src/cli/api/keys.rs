//! `portaria keys`

use anyhow::Result;
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::{Value, json};

use super::{KEY_HELP, Output, Server, given, users};
use crate::access::AccessLevel;
use crate::store::Id;

const KEYS: &str = "/v1/keys";
const FIELDS: [&str; 5] = ["id", "user_id", "name", "expires_at", "revoked_at"];

#[derive(Args)]
#[command(after_help = KEY_HELP)]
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
    /// List the tenant's keys
    List {
        /// Only this user's: an id or an e-mail address
        #[arg(long)]
        user: Option<String>,
    },
    /// Make a key for a user, and print it, this once
    Create {
        /// An id or an e-mail address
        user: String,
        #[command(flatten)]
        key: NewKey,
    },
    /// Refuse a key from now on
    Revoke {
        /// The key's id, not the key
        id: String,
    },
}

#[derive(Args, Serialize)]
struct NewKey {
    /// What the key is for
    #[arg(long)]
    name: Option<String>,
    /// Such as 2030-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Only these models, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    models: Option<Vec<String>>,
    /// Only these of the user's permissions, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    permissions: Option<Vec<String>>,
    /// A lower level than the user's
    #[arg(long, value_name = "LEVEL")]
    access_level: Option<AccessLevel>,
    /// For a chat front end, which names a user in each call
    #[arg(long)]
    acts_for_users: bool,
}

pub async fn run(Options { action, server, output }: Options) -> Result<()> {
    let server = server.as_user()?;
    match action {
        Action::List { user: None } => output.rows(&server.list(KEYS).await?, &FIELDS),
        Action::List { user: Some(user) } => {
            let id = users::id_of(&server, &user).await?;
            output.rows(&server.list::<Value>(&format!("{KEYS}?user_id={id}")).await?, &FIELDS)
        }
        Action::Create { user, key } => {
            let mut new = given(&key);
            new["user_id"] = json!(users::id_of(&server, &user).await?);
            output.object(&server.post(KEYS, new).await?, &["id", "user_id", "name", "expires_at", "key"])
        }
        // Clap would quote a key that was pasted here by mistake.
        Action::Revoke { id } => {
            output.object(&server.delete(&format!("{KEYS}/{}", Id::from_client(&id))).await?, &FIELDS)
        }
    }
}
