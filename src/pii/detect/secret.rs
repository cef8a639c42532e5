//! API keys, tokens, passwords and private keys.

use std::ops::Range;

use memchr::memmem;

use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const SHORTEST_TOKEN: usize = 16;
/// JSON web tokens, and the keys of AWS and Google.
const OPENINGS: [&str; 4] = ["eyJ", "AKIA", "ASIA", "AIza"];

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    // What one candidate has read is not read again, which keeps a long token from costing its square.
    let mut read_until = 0;
    for (index, word) in text
        .words
        .iter()
        .enumerate()
        .filter(|(_, word)| word.is(flags::SECRET_PREFIX | flags::SECRET_NAME) || word.bytes() >= 6)
    {
        if word.start() < read_until {
            continue;
        }
        let (spelling, after) = (text.spelling(index), &text.raw[word.end()..]);
        let has_prefix = word.is(flags::SECRET_PREFIX)
            && (after.starts_with(['-', '_']) || (matches!(spelling, "SG" | "ya29") && after.starts_with('.')));
        let (range, is_secret) =
            if has_prefix || (!word.is_lower() && OPENINGS.iter().any(|opening| spelling.starts_with(opening))) {
                let range = token_from(text.raw, word.start());
                (range.clone(), range.len() >= SHORTEST_TOKEN && looks_random(&text.raw[range]))
            } else if spelling == "PRIVATE" && after.starts_with(" KEY") {
                let Some(block) = private_key(text.raw, word.start()) else { continue };
                (block, true)
            } else if word.is(flags::SECRET_NAME)
                && let Some(value) = named_value(text, index)
            {
                value
            } else {
                continue;
            };
        read_until = range.end;
        spans.extend(is_secret.then(|| Kind::Secret.at(range)));
    }
    spans.extend(memmem::find_iter(text.raw.as_bytes(), "://").filter_map(|at| password_in_url(text.raw, at + 3)));
}

fn token_from(text: &str, start: usize) -> Range<usize> {
    let length =
        text[start..].bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"_-.+/=".contains(byte)).count();
    start..start + text[start..start + length].trim_end_matches('.').len()
}

/// As opposed to words joined by hyphens.
fn looks_random(token: &str) -> bool {
    token.split(|mark: char| !mark.is_ascii_alphanumeric()).any(|part| {
        let changes = part.as_bytes().windows(2).filter(|pair| {
            pair[0].is_ascii_digit() != pair[1].is_ascii_digit()
                || pair[0].is_ascii_uppercase() != pair[1].is_ascii_uppercase()
        });
        part.len() >= 20
            || (part.len() >= 8
                && (changes.count() >= 3 || (part.contains(|digit: char| digit.is_ascii_digit()) && part.len() >= 12)))
    })
}

/// From `-----BEGIN` to the end of its last line, or as far as it goes if it was cut.
fn private_key(text: &str, private: usize) -> Option<Range<usize>> {
    let floor = text.ceil_char_boundary(private.saturating_sub(32));
    let start = floor + text[floor..private].rfind("-----BEGIN ")?;
    let in_block =
        text[private..].bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"+/=-:, \r\n\t".contains(byte));
    let mut dashes = 0;
    // Three more rules of five dashes close the first line, and open and close the last.
    let length = in_block.take_while(|&byte| {
        let is_open = dashes < 15;
        dashes += usize::from(byte == b'-');
        is_open
    });
    Some(start..private + length.count())
}

/// What follows `password:`, `api_key=`, `senha é` or `Bearer`, and whether it is a secret and not prose or code.
fn named_value(text: &Text<'_>, name: usize) -> Option<(Range<usize>, bool)> {
    let spelling = text.spelling(name);
    let is_password = spelling.starts_with(['p', 'P']) || spelling.eq_ignore_ascii_case("senha");
    let is_scheme = spelling.starts_with(['b', 'B']);
    let is_spoken = text.follows(name + 1, &[" "]) && ["is", "é"].contains(&text.spelling(name + 1));
    let after = &text.raw[text.word(name + usize::from(is_spoken)).end()..];
    let lead = after.bytes().take(6).take_while(|byte| b" :=\"'`".contains(byte)).count();
    let (lead, rest) = after.split_at(lead);
    if !(lead.contains([':', '=']) || ((is_scheme || is_spoken) && !lead.is_empty())) {
        return None;
    }
    let quote = lead.chars().last().filter(|mark| matches!(mark, '"' | '\'' | '`'));
    let length = match quote {
        Some(quote) => rest.find([quote, '\n']).unwrap_or(rest.len()),
        None => {
            rest.find(|mark: char| mark.is_whitespace() || matches!(mark, ',' | ';' | '"' | '\'')).unwrap_or(rest.len())
        }
    };
    let value = if quote.is_some() { &rest[..length] } else { rest[..length].trim_end_matches(['.', ')', '}']) };
    let is_code =
        value.contains(['(', '[', '{', '<']) || value.starts_with('$') || value.bytes().all(|byte| byte == b'*');
    let is_secret = match is_password {
        true => {
            value.len() >= 4
                && ((quote.is_some() && !value.contains(' '))
                    || value.contains(|mark: char| mark.is_ascii_digit() || "!@#$%&*".contains(mark)))
        }
        false => value.len() >= SHORTEST_TOKEN && !value.contains(' ') && looks_random(value),
    };
    let start = text.raw.len() - rest.len();
    // Prose in quotes is read again, since it can hold a secret of its own.
    (quote.is_none() || !value.contains(' ')).then_some((start..start + value.len(), is_secret && !is_code))
}

/// `scheme://user:password@host`
fn password_in_url(text: &str, authority: usize) -> Option<Span> {
    let length =
        text[authority..].bytes().take(300).take_while(|byte| byte.is_ascii_graphic() && *byte != b'/').count();
    let (credentials, _) = text[authority..authority + length].rsplit_once('@')?;
    let (user, password) = credentials.split_once(':')?;
    (!password.is_empty()).then(|| Kind::Secret.at(authority + user.len() + 1..authority + credentials.len()))
}
