//! What one check found. A problem cannot be made without its remedy.

use anyhow::Result;
use serde::Serialize;

use crate::pii;

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub detail: String,
    pub mend: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Status {
    Ok,
    /// The server works, with less.
    Warning,
    Failed,
}

impl Finding {
    pub fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, status: Status::Ok, detail: detail.into(), mend: None }
    }

    pub fn warning(check: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Self {
        Self { status: Status::Warning, mend: Some(mend.into()), ..Self::ok(check, detail) }
    }

    pub fn failed(check: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Self {
        Self { status: Status::Failed, ..Self::warning(check, detail, mend) }
    }

    pub fn of(check: &'static str, outcome: Result<impl Into<String>>, mend: &str) -> Self {
        match outcome {
            Ok(detail) => Self::ok(check, detail),
            Err(error) => Self::failed(check, cause(&error), mend),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.status == Status::Failed
    }
}

/// Masked like a log line, since another server's words can quote what it was sent.
pub fn cause(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    // Many errors already quote their cause.
    for cause in error.chain().map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    pii::redact(&text).into_owned()
}
