//! `portaria users`

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{KEY_HELP, Output, Server, given};
use crate::access::AccessLevel;
use crate::config::Mistake;
use crate::remote::{Remote, RemoteError};
use crate::store::Id;

const USERS: &str = "/v1/users";
const FIELDS: [&str; 6] = ["id", "email", "name", "role", "access_level", "status"];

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
    /// List the tenant's users
    List,
    /// Add a user
    Add(NewUser),
    /// Change what is given, and leave the rest
    Change {
        /// An id or an e-mail address
        user: String,
        #[command(flatten)]
        change: UserChange,
    },
    /// Refuse a user's keys and sign-ins; `change --status active` undoes it
    Deactivate {
        /// An id or an e-mail address
        user: String,
    },
    /// Print a token with which a user chooses a password, and mail it if the server has mail
    Invite {
        /// An id or an e-mail address
        user: String,
    },
}

#[derive(Args, Serialize)]
struct NewUser {
    email: String,
    /// A built-in role, such as viewer, editor or admin, or one of the tenant's own
    #[arg(long)]
    role: String,
    #[command(flatten)]
    #[serde(flatten)]
    details: Details,
}

#[derive(Args, Serialize)]
struct UserChange {
    /// A new address
    #[arg(long)]
    email: Option<String>,
    /// A built-in role, or one of the tenant's own
    #[arg(long)]
    role: Option<String>,
    /// Whether the user's keys and sign-ins work
    #[arg(long, value_parser = ["active", "inactive"])]
    status: Option<String>,
    #[command(flatten)]
    #[serde(flatten)]
    details: Details,
}

#[derive(Args, Serialize)]
struct Details {
    /// The user's name
    #[arg(long)]
    name: Option<String>,
    /// public, internal, restricted or confidential
    #[arg(long, value_name = "LEVEL")]
    access_level: Option<AccessLevel>,
    /// Beyond the role's, with commas between. With no value, none
    #[arg(long, value_name = "LIST", value_delimiter = ',', num_args = 0..=1)]
    permissions: Option<Vec<String>>,
}

pub async fn run(Options { action, server, output }: Options) -> Result<()> {
    let server = server.as_user()?;
    let path_of = async |user: &str| id_of(&server, user).await.map(|id| format!("{USERS}/{id}"));
    let show = |user: Value| output.object(&user, &[&FIELDS[..], &["permissions"]].concat());
    match action {
        Action::List => output.rows(&server.list(USERS).await?, &FIELDS),
        Action::Add(new) => show(server.post(USERS, given(&new)).await?),
        Action::Change { change, .. } if given(&change) == json!({}) => {
            bail!(Mistake::new("nothing to change; give a flag such as --role"))
        }
        Action::Change { user, change } => show(server.patch(&path_of(&user).await?, given(&change)).await?),
        Action::Deactivate { user } => show(server.patch(&path_of(&user).await?, json!({"status": "inactive"})).await?),
        Action::Invite { user } => {
            let invitation = server.post(&format!("{}/invitation", path_of(&user).await?), json!({})).await?;
            output.object(&invitation, &["user_id", "token", "expires_at", "is_mailed"])
        }
    }
}

/// Of a user who is named by id or by e-mail address.
pub async fn id_of(server: &Remote, user: &str) -> Result<Id> {
    #[derive(Deserialize)]
    struct Listed {
        id: Id,
        email: String,
    }

    if let Ok(id) = user.parse() {
        return Ok(id);
    }
    let address = user.trim().to_lowercase();
    match server.list::<Listed>(USERS).await?.iter().find(|listed| listed.email.to_lowercase() == address) {
        Some(listed) => Ok(listed.id),
        None => {
            bail!(RemoteError::Answered { status: StatusCode::NOT_FOUND, message: "no user has that address".into() })
        }
    }
}
