//! Masking that cannot be undone, for logs, audit rows and error messages.

use std::borrow::Cow;

use serde_json::Value;

use super::detect;

/// A value that a cut would split is still recognised whole.
const LOOKAHEAD_BYTES: usize = 320;

pub fn redact(text: &str) -> Cow<'_, str> {
    redact_up_to(text, text.len())
}

/// Reads little more than `max_bytes` of the text, however long it is.
pub fn redact_excerpt(text: &str, max_bytes: usize) -> String {
    let mut excerpt = redact_up_to(text, text.floor_char_boundary(max_bytes)).into_owned();
    if text.len() > max_bytes {
        excerpt.push('…');
    }
    excerpt
}

pub fn redact_json(value: &mut Value, max_bytes: usize) {
    match value {
        Value::String(text) => *text = redact_excerpt(text, max_bytes),
        Value::Array(items) => items.iter_mut().for_each(|item| redact_json(item, max_bytes)),
        Value::Object(fields) => fields.values_mut().for_each(|field| redact_json(field, max_bytes)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

fn redact_up_to(text: &str, end: usize) -> Cow<'_, str> {
    let spans = detect(&text[..text.floor_char_boundary(end + LOOKAHEAD_BYTES)]);
    if spans.is_empty() {
        return text[..end].into();
    }
    let (mut redacted, mut copied) = (String::with_capacity(end), 0);
    for span in spans.into_iter().take_while(|span| span.start < end) {
        redacted.extend([&text[copied..span.start], "[", span.kind.label(), "]"]);
        copied = span.end.min(end);
    }
    (redacted + &text[copied..end]).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cut_shows_part_of_a_value() {
        let text = "ação 529.982.247-25 fim";
        for max_bytes in 0..=text.len() {
            let excerpt = redact_excerpt(text, max_bytes);
            assert!(!excerpt.contains(|c: char| c.is_ascii_digit()), "{excerpt}");
        }
        assert_eq!(redact(text), "ação [CPF] fim");
    }
}
