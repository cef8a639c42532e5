//! The commands that work on a running server, through its public API alone.

pub mod ask;
pub mod demo;
pub mod ingest;
pub mod keys;
mod passages;
pub mod search;
pub mod tenants;
pub mod usage;
pub mod users;

use anyhow::{Context, Result};
use clap::Args;
use serde::Serialize;
use serde_json::{Value, json};

use super::{table, terminal};
use crate::config::{Mistake, variable};
use crate::remote::Remote;

const KEY_HELP: &str = "The API key is read from PORTARIA_KEY.";

// A key is never a flag, which other users of the machine could read.
#[derive(Args)]
struct Server {
    /// The server
    #[arg(long, global = true, env = "PORTARIA_URL", default_value = "http://127.0.0.1:8080")]
    url: String,
}

impl Server {
    fn as_user(&self) -> Result<Remote> {
        Remote::new(&self.url, variable("PORTARIA_KEY").context(Mistake::new("put an API key in PORTARIA_KEY"))?)
    }

    fn as_root(&self) -> Result<Remote> {
        let key = variable("PORTARIA_ROOT_KEY").or_else(|| variable("PORTARIA_KEY"));
        Remote::new(&self.url, key.context(Mistake::new("put the root key in PORTARIA_ROOT_KEY"))?)
    }
}

#[derive(Args)]
struct Output {
    /// Print one JSON value
    #[arg(long, global = true)]
    json: bool,
}

impl Output {
    fn show(&self, value: &Value, as_text: impl FnOnce() -> String) -> Result<()> {
        Ok(if self.json { terminal::print_json(value) } else { terminal::print(&as_text()) }?)
    }

    fn rows(&self, objects: &[Value], fields: &[&str]) -> Result<()> {
        self.show(&json!(objects), || table::of_rows(objects, fields))
    }

    fn object(&self, object: &Value, fields: &[&str]) -> Result<()> {
        self.show(object, || table::of_fields(object, fields))
    }
}

/// The flags that were given, as a request's fields. The server has the defaults.
fn given(flags: &impl Serialize) -> Value {
    let mut fields = json!(flags);
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    fields
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
