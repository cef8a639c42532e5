//! Every line, from any crate and at any level, is masked on its way to standard error.

use std::io::{self, Write};

use tracing_subscriber::EnvFilter;

use crate::config::{Mistake, variable};
use crate::pii;

/// The vector engine warns at every start about settings that only its server edition has.
const DEFAULT_FILTER: &str = "warn,portaria=info,qdrant_edge::common=error";

/// A line of JSON is cut nowhere, however long its texts.
const LONGEST_FIELD: usize = usize::MAX / 2;

pub fn install() -> anyhow::Result<()> {
    let filter = EnvFilter::new(variable("RUST_LOG").unwrap_or_else(|| DEFAULT_FILTER.into()));
    // A colour code next to a value would hide it from the detectors.
    let lines = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(MaskedLine::default);
    match variable("PORTARIA_LOG_FORMAT").as_deref() {
        None | Some("text") => lines.init(),
        Some("json") => lines.json().flatten_event(true).init(),
        Some(_) => anyhow::bail!(Mistake::new("PORTARIA_LOG_FORMAT must be text or json")),
    }
    // A panic's message can quote the text that caused it.
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(())
}

/// Collects one event, so that no value is split between two writes.
#[derive(Default)]
pub struct MaskedLine(Vec<u8>);

impl Write for MaskedLine {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for MaskedLine {
    fn drop(&mut self) {
        // In JSON an escape could hide a value, and a replacement could break the line.
        let line = match serde_json::from_slice(&self.0) {
            Ok(mut event) => {
                pii::redact_json(&mut event, LONGEST_FIELD);
                format!("{event}\n")
            }
            Err(_) => pii::redact(&String::from_utf8_lossy(&self.0)).into_owned(),
        };
        let _ = io::stderr().write_all(line.as_bytes());
    }
}
