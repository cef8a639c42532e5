//! Masking for a client that sends one call at a time. A value keeps one placeholder for one user, and that is
//! restored in their later calls for a day.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use regex::{Captures, Regex};
use serde_json::{Map, Value, json};

use super::Output;
use crate::access::Caller;
use crate::error::ApiError;
use crate::pii::Excerpt;
use crate::privacy::Privacy;
use crate::store::{Timestamp, args, days};

const LIFETIME: Duration = days(1);
const COLUMN: &str = "sealed_value";
const HASH_BYTES: usize = 6;

static PLACEHOLDER: LazyLock<Result<Regex, regex::Error>> =
    LazyLock::new(|| Regex::new(r"\[(([A-Z_]+)_([0-9A-F]{12}|\d+[A-Z]?))\]"));

fn pattern() -> Result<&'static Regex, ApiError> {
    PLACEHOLDER.as_ref().map_err(ApiError::internal)
}

/// The result as JSON text.
pub async fn mask(privacy: &Privacy, caller: &Caller, output: Output) -> Result<String, ApiError> {
    let (db, user, screen) = (caller.db(), caller.user_id(), privacy.screen(caller).await?);
    let message =
        json!({"role": "tool", "content": screen.redact_blocked_in(&output.value.to_string(), &output.personal)});
    let body = Map::from_iter([("message".to_owned(), message)]);
    let masking = privacy.mask(caller, &screen, body, Excerpt::default(), &output.personal, false).await?;
    let (values, mut rows) = (HashMap::<_, _>::from_iter(masking.placeholders.iter()), HashMap::new());
    let masked =
        masking.body.fields().get("message").and_then(|message| message["content"].as_str()).unwrap_or_default();
    let text = pattern()?.replace_all(masked, |found: &Captures<'_>| {
        let Some(value) = values.get(&found[1].to_owned()) else { return found[0].to_owned() };
        let hash = db.cipher().digest_parts("placeholder", &[user.uuid().as_bytes(), value.as_bytes()]);
        let name = format!("{}_{}", &found[2], hex::encode_upper(&hash[..HASH_BYTES]));
        rows.insert(name.clone(), *value);
        format!("[{name}]")
    });
    if !rows.is_empty() {
        let row = |(name, value)| {
            Ok::<_, ApiError>(args![user, name, db.seal(COLUMN, user, value)?, Timestamp::now().after(LIFETIME)])
        };
        let mut rows = Vec::from_iter(rows);
        // In one order, so that two calls cannot deadlock.
        rows.sort_unstable();
        let sql = "INSERT INTO lasting_placeholders (tenant_id, user_id, name, sealed_value, expires_at) VALUES {rows}
            ON CONFLICT (tenant_id, user_id, name) DO UPDATE SET expires_at = excluded.expires_at";
        let mut tx = db.begin().await?;
        tx.query(sql).bulk(rows.into_iter().map(row).collect::<Result<_, _>>()?).await?;
        tx.commit().await?;
    }
    Ok(text.into_owned())
}

pub async fn restore(caller: &Caller, mut arguments: Map<String, Value>) -> Result<Map<String, Value>, ApiError> {
    let (db, user, text) = (caller.db(), caller.user_id(), json!(arguments).to_string());
    let mut values = HashMap::new();
    for found in pattern()?.captures_iter(&text).filter(|found| found[3].len() == 2 * HASH_BYTES) {
        if values.contains_key(&found[0]) {
            continue;
        }
        let query = db.query("SELECT * FROM lasting_placeholders WHERE tenant_id = $1 AND user_id = $2 AND name = $3 AND expires_at > $4");
        let row = query.bind(user).bind(&found[1]).bind(Timestamp::now()).optional().await?;
        let row =
            row.ok_or_else(|| ApiError::invalid("a placeholder is unknown or has expired; read its record again"))?;
        values.insert(found[0].to_owned(), db.open(&row, COLUMN, user)?);
    }
    let pattern = pattern()?;
    arguments.values_mut().for_each(|value| restore_in(value, pattern, &values));
    Ok(arguments)
}

/// Never in a key, which an error would quote back.
fn restore_in(value: &mut Value, pattern: &Regex, known: &HashMap<String, String>) {
    match value {
        Value::String(text) => {
            let restore = |found: &Captures<'_>| known.get(&found[0]).cloned().unwrap_or_else(|| found[0].to_owned());
            *text = pattern.replace_all(text, restore).into_owned();
        }
        Value::Array(items) => items.iter_mut().for_each(|item| restore_in(item, pattern, known)),
        Value::Object(fields) => fields.values_mut().for_each(|field| restore_in(field, pattern, known)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}
