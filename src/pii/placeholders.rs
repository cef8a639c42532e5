//! One request's table of values and the placeholders that stand for them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound;

use strum::VariantArray;

use super::{Kind, detect};

/// `[CPF_1]` is the first CPF in the request. The same CPF typed another way is `[CPF_1B]`:
/// the model can see that they are one, and each is restored as it was typed.
#[derive(Default)]
pub struct Placeholders {
    /// By name, which is the placeholder without its brackets.
    values: BTreeMap<String, String>,
    names: HashMap<String, String>,
    spellings: HashMap<(Kind, String), (u32, u8)>,
    last_number: BTreeMap<Kind, u32>,
    counts: BTreeMap<Kind, u32>,
    /// Numbers that the request's own text already uses in this form.
    taken: HashSet<(Kind, u32)>,
}

impl Placeholders {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// How many different values of each kind were masked.
    pub fn counts(&self) -> &BTreeMap<Kind, u32> {
        &self.counts
    }

    /// Call on every text before masking any, so that text which looks like a placeholder is never restored.
    pub(super) fn avoid_lookalikes(&mut self, text: &str) {
        let bytes = text.as_bytes();
        for underscore in memchr::memchr_iter(b'_', bytes) {
            let digits = bytes[underscore + 1..].iter().take(9).take_while(|byte| byte.is_ascii_digit()).count();
            let Ok(number) = text[underscore + 1..][..digits].parse() else { continue };
            let before = &bytes[..underscore];
            let before = before.strip_suffix(b"\\").unwrap_or(before);
            for &kind in Kind::VARIANTS {
                let label = kind.label().as_bytes();
                if before
                    .len()
                    .checked_sub(label.len())
                    .is_some_and(|start| before[start..].eq_ignore_ascii_case(label))
                {
                    self.taken.insert((kind, number));
                }
            }
        }
    }

    /// `None` when the text holds nothing to mask.
    pub(super) fn mask(&mut self, text: &str) -> Option<String> {
        let spans = detect(text);
        if spans.is_empty() {
            return None;
        }
        let (mut masked, mut copied) = (String::with_capacity(text.len()), 0);
        for span in spans {
            masked.extend([&text[copied..span.start], "[", self.name_of(span.kind, &text[span.start..span.end]), "]"]);
            copied = span.end;
        }
        Some(masked + &text[copied..])
    }

    pub(super) fn value(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub(super) fn any_name_starts_with(&self, prefix: &str) -> bool {
        let mut from_prefix = self.values.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        from_prefix.next().is_some_and(|(name, _)| name.starts_with(prefix))
    }

    fn name_of(&mut self, kind: Kind, value: &str) -> &str {
        if !self.names.contains_key(value) {
            let name = self.new_name(kind, value);
            self.values.insert(name.clone(), value.to_owned());
            self.names.insert(value.to_owned(), name);
        }
        self.names.get(value).map_or("", String::as_str)
    }

    fn new_name(&mut self, kind: Kind, value: &str) -> String {
        let key = (kind, detect::canonical(kind, value));
        if let Some((number, letter @ ..b'Z')) = self.spellings.get_mut(&key) {
            *letter += 1;
            return format!("{}_{number}{}", kind.label(), char::from(*letter));
        }
        let number = self.last_number.entry(kind).or_default();
        *number += 1;
        while self.taken.contains(&(kind, *number)) {
            *number += 1;
        }
        self.spellings.insert(key, (*number, b'A'));
        *self.counts.entry(kind).or_default() += 1;
        format!("{}_{number}", kind.label())
    }
}
