//! Finds one person's values in text, and takes them out for good. It is stricter than masking about what counts:
//! "Ana" or "Silva" alone may be anyone, and what is erased cannot be restored.

use serde_json::Value;

use super::screen::canonical;
use super::text::{Normalised, Text, flags};
use super::{Kind, Known, Span};

pub const ERASED: &str = "[ERASED]";
/// Fewer digits than a telephone number has turn up by chance.
const FEWEST_DIGITS: usize = 8;
/// Of JSON inside the strings of JSON. Each level takes stack.
const DEEPEST_JSON: u8 = 3;
const SHORTEST_LONE_NAME: usize = 5;

#[derive(Default)]
pub struct Mentions(Known);

impl Mentions {
    /// `others` are the tenant's other people, whose names are not taken for a short form of this one's.
    pub fn of(values: &[(Kind, String)], others: &[(Kind, String)]) -> Self {
        let mut mentions = Self::default();
        for (kind, value) in values {
            match kind {
                Kind::Name => mentions.add_name(value, others),
                Kind::Email => mentions.0.add_exactly(*kind, value),
                _ => mentions.add_identifier(*kind, value),
            }
        }
        mentions
    }

    fn add_name(&mut self, name: &str, others: &[(Kind, String)]) {
        let normalised = Normalised::new(name);
        let text = Text::new(normalised.text());
        match text.words[..] {
            [only] if only.bytes() < SHORTEST_LONE_NAME || only.is(flags::ALL) => {}
            _ => self.0.add_exactly(Kind::Name, name),
        }
        if text.words.len() > 2 {
            let short = format!("{} {}", text.spelling(0), text.spelling(text.words.len() - 1));
            let spelling = canonical(&short);
            if !others.iter().any(|(kind, other)| *kind == Kind::Name && canonical(other) == spelling) {
                self.0.add_exactly(Kind::Name, &short);
            }
        }
    }

    fn add_identifier(&mut self, kind: Kind, value: &str) {
        let digits: String = value.chars().filter(char::is_ascii_digit).collect();
        if value.contains(char::is_alphabetic) || digits.len() >= FEWEST_DIGITS {
            self.0.add(kind, value);
        }
        if value.contains(char::is_alphabetic) || digits.len() < FEWEST_DIGITS {
            return;
        }
        // A telephone number is also written without Brazil's code.
        let national =
            digits.strip_prefix("55").filter(|rest| kind == Kind::Phone && rest.len() >= 10).unwrap_or(&digits);
        let end = national.len();
        let grouped: &[&[usize]] = match kind {
            Kind::Cpf if end == 11 => &[&[3, 6, 9], &[9]],
            Kind::Phone if end >= 10 => &[&[2, end - 4], &[2]],
            _ => &[],
        };
        for cuts in grouped {
            let mut spaced = national.to_owned();
            cuts.iter().rev().for_each(|&at| spaced.insert(at, ' '));
            self.0.add_exactly(kind, &spaced);
        }
        self.0.add_exactly(kind, national);
        self.0.add_exactly(kind, &digits);
    }

    pub fn are_in(&self, text: &str) -> bool {
        self.erased_from(text).is_some()
    }

    /// `None` if the text holds none. JSON stays JSON, also where a string holds more of it.
    pub fn erased_from(&self, text: &str) -> Option<String> {
        self.erased_at_depth(text, 0)
    }

    /// Whether anything changed.
    pub fn erase_in(&self, value: &mut Value) -> bool {
        self.erase_at_depth(value, 0)
    }

    fn erased_at_depth(&self, original: &str, depth: u8) -> Option<String> {
        if depth < DEEPEST_JSON
            && original.starts_with(['{', '['])
            && let Ok(mut json) = serde_json::from_str::<Value>(original)
        {
            return self.erase_at_depth(&mut json, depth + 1).then(|| json.to_string());
        }
        let (normalised, mut spans) = (Normalised::new(original), Vec::new());
        let text = normalised.text();
        self.0.find(&Text::new(text), &mut spans);
        spans.retain(|span| span.kind != Kind::Email || !is_in_longer_address(text, span));
        let (mut erased, mut copied) = (String::new(), 0);
        for range in spans.iter().map(|span| normalised.in_original(span.start..span.end)) {
            if range.start >= copied {
                erased.extend([&original[copied..range.start], ERASED]);
            }
            copied = copied.max(range.end);
        }
        (!spans.is_empty()).then(|| erased + &original[copied..])
    }

    fn erase_at_depth(&self, value: &mut Value, depth: u8) -> bool {
        let mut changed = false;
        let erased = match value {
            Value::String(text) => self.erased_at_depth(text, depth),
            Value::Number(number) => self.erased_from(&number.to_string()),
            Value::Array(items) => {
                items.iter_mut().for_each(|item| changed |= self.erase_at_depth(item, depth));
                None
            }
            Value::Object(fields) => {
                fields.retain(|name, field| {
                    // A plain key is the format's own, whatever someone is called.
                    let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
                    let names_them = !is_plain && self.erased_at_depth(name, DEEPEST_JSON).is_some();
                    changed |= names_them || self.erase_at_depth(field, depth);
                    !names_them
                });
                None
            }
            Value::Null | Value::Bool(_) => None,
        };
        erased.map(|text| *value = text.into()).is_some() || changed
    }
}

/// `silva@acme.com` is neither `joao.silva@acme.com` nor `silva@acme.com.br`.
fn is_in_longer_address(text: &str, span: &Span) -> bool {
    let (before, after) =
        (text[..span.start].strip_suffix(['.', '_', '-', '+']), text[span.end..].strip_prefix(['.', '-']));
    before.is_some_and(|rest| rest.ends_with(char::is_alphanumeric))
        || after.is_some_and(|rest| rest.starts_with(char::is_lowercase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_person_is_found_however_written_and_others_are_left() {
        let values = [
            (Kind::Name, "Ana Clara Conceição"),
            (Kind::Name, "Rosa"),
            (Kind::Name, "Bia Maria Reis"),
            (Kind::Email, "ana@example.com"),
            (Kind::Cpf, "52998224725"),
            (Kind::Phone, "+55 11 98765-4321"),
            (Kind::PersonalId, "123456"),
        ];
        let mentions =
            Mentions::of(&values.map(|(kind, value)| (kind, value.to_owned())), &[(Kind::Name, "BIA REIS".into())]);
        let cases = [
            ("to ANA CLARA CONCEICAO, or ana conceição.", "to [ERASED], or [ERASED]."),
            ("Ana@Example.com has 529.982.247-25", "[ERASED] has [ERASED]"),
            ("call 11 98765-4321 or 11987654321", "call [ERASED] or [ERASED]"),
            (r#"{"arguments":"{\"to\":\"Ana Concei\\u00e7\\u00e3o\"}"}"#, r#"{"arguments":"{\"to\":\"[ERASED]\"}"}"#),
        ];
        for (text, erased) in cases {
            assert_eq!(mentions.erased_from(text).as_deref(), Some(erased));
        }
        assert!(
            !mentions.are_in("Ana Lima, Bia Reis and Rosa paid 123456 to jo.ana@example.com or ana@example.com.br")
        );
    }
}
