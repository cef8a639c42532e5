//! Reads the TOML file. An error gives the line, the key and what was expected, and never the value:
//! a secret may have been put there.

use std::path::Path;

use serde_path_to_error::Segment;

use super::{Config, Endpoint, Mistake};

pub fn read(path: &Path) -> Result<Config, Mistake> {
    let unreadable = |error| Mistake::new(format!("cannot read {}: {error}", path.display()));
    let text = std::fs::read_to_string(path).map_err(unreadable)?;
    let at_line = |error: &toml::de::Error, message: String| match error.span().and_then(|span| text.get(..span.start))
    {
        Some(before) => Mistake::new(format!("{}, line {}: {message}", path.display(), before.split('\n').count())),
        None => Mistake::in_file(Some(path), message),
    };
    let document = toml::Deserializer::parse(&text)
        .map_err(|error| at_line(&error, format!("this is not TOML: {}", error.message())))?;
    serde_path_to_error::deserialize(document).map_err(|error| {
        let key = format!("{}{}", error.path(), endpoint_key(&text, error.path()).unwrap_or_default());
        at_line(error.inner(), format!("{key}: {}", without_value(error.inner().message())))
    })
}

/// Serde loses the path inside a flattened struct, so a provider's endpoint is read again by itself.
fn endpoint_key(text: &str, path: &serde_path_to_error::Path) -> Option<String> {
    let [Segment::Map { key }, Segment::Seq { index }] = path.iter().collect::<Vec<_>>()[..] else { return None };
    let provider = text.parse::<toml::Table>().ok()?.get(key).filter(|_| key == "providers")?.get(*index)?.clone();
    let error = serde_path_to_error::deserialize::<_, Endpoint>(provider).err()?;
    error.path().iter().next().map(|key| format!(".{key}"))
}

fn without_value(message: &str) -> String {
    let quotes_value =
        ["invalid type", "invalid value", "unknown variant"].iter().any(|lead| message.starts_with(lead));
    match message.rsplit_once(", expected ") {
        Some((_, expected)) if quotes_value => format!("expected {}", in_plain_words(expected)),
        None if message.starts_with("unknown field") => format!("{message}; portaria.example.toml shows the keys"),
        None if message.contains("socket address") => "expected an IP address and a port, as ADDRESS:PORT".into(),
        _ => message.into(),
    }
}

fn in_plain_words(expected: &str) -> &str {
    match expected {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" | "u64" | "usize" => "a whole number, 0 or more",
        "a nonzero u32" => "a whole number, 1 or more",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "a string" | "path string" => "text in quotes",
        "socket address" => "an IP address and a port, as ADDRESS:PORT",
        table if table == "a map" || table.starts_with("struct ") => "a table",
        other => other,
    }
}
