//! API keys, tokens, passwords and private keys.

use std::ops::Range;

use memchr::memmem;

use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const SHORTEST_TOKEN: usize = 16;
const LONGEST_PRIVATE_KEY: usize = 16 * 1024;
/// What follows "password" in a schema or a form.
const NOT_PASSWORDS: [&str; 12] = [
    "string",
    "required",
    "optional",
    "password",
    "senha",
    "hidden",
    "null",
    "none",
    "true",
    "false",
    "obrigatória",
    "incorrect",
];
/// JSON web tokens, and the keys of AWS and Google.
const OPENINGS: [&str; 4] = ["eyJ", "AKIA", "ASIA", "AIza"];

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    // What one candidate has read is not read again, which keeps a long token from costing its square.
    let mut read_until = 0;
    for (index, word) in text.words.iter().enumerate().filter(|(_, word)| {
        word.is(flags::SECRET_PREFIX | flags::SECRET_NAME)
            || (word.bytes() >= 6 && !word.is(flags::COMMON | flags::GIVEN | flags::FAMILY))
            || (word.bytes() == 7 && !word.has_lower())
    }) {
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
    let near = &text[private..text.floor_char_boundary(private + LONGEST_PRIVATE_KEY)];
    if let Some((footer, length)) =
        near.find("-----END ").and_then(|footer| Some((footer, near[footer + 5..].find("-----")?)))
    {
        return Some(start..private + footer + length + 10);
    }
    let in_block =
        text[private..].bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"+/=-:, \r\n\t".contains(byte));
    Some(start..private + in_block.count())
}

/// What follows `password:`, `api_key=`, `senha é` or `Bearer`, and whether it is a secret and not prose or code.
fn named_value(text: &Text<'_>, name: usize) -> Option<(Range<usize>, bool)> {
    let spelling = text.spelling(name).to_lowercase();
    let is_password = ["password", "passwd", "pwd", "passphrase", "senha"].iter().any(|word| spelling.ends_with(word))
        || (spelling == "pass" && text.gap(name) == "_");
    let is_scheme = matches!(spelling.as_str(), "bearer" | "basic");
    // "Senha do wifi:", "the password for it is"
    let reach =
        (name..=name + if is_password { 3 } else { 1 }).take_while(|&word| word == name || text.follows(word, &[" "]));
    let is_spoken = |word: usize| word > name && ["is", "é"].contains(&text.spelling(word));
    let last = reach
        .clone()
        .find(|&word| is_spoken(word) || (text.gap(word + 1).starts_with(':') && is_password))
        .unwrap_or(name);
    let after = &text.raw[text.word(last).end()..];
    let (lead, rest) = after.split_at(after.bytes().take(8).take_while(|byte| b" :=\"'`*>".contains(byte)).count());
    if !(lead.contains([':', '=']) || lead == ">" || ((is_scheme || is_spoken(last)) && !lead.is_empty())) {
        return None;
    }
    let quote = lead.chars().last().filter(|mark| matches!(mark, '"' | '\'' | '`'));
    let value = match quote {
        Some(quote) => rest.split([quote, '\n']).next(),
        None => rest
            .split(|mark: char| mark.is_whitespace() || matches!(mark, '"' | '\'' | '<'))
            .next()
            .map(|value| value.trim_end_matches(['.', ',', ';', '}'])),
    }?;
    let is_variable = value.strip_prefix('$').is_some_and(|name| !name.contains(char::is_lowercase))
        || (quote.is_none() && lead.contains(" = ") && value.contains(['.', '(']));
    let is_code = is_variable
        || value.starts_with(['[', '{', '<'])
        || value.ends_with(')') && value.contains('(')
        || NOT_PASSWORDS.contains(&value.to_lowercase().as_str());
    let is_secret = if is_password {
        let ends_line = last == name
            && lead.contains(':')
            && value.len() >= 6
            && rest[value.len()..].chars().next().is_none_or(|next| next == '\n');
        value.len() >= 4
            && !value.contains(' ')
            && (quote.is_some()
                || ends_line
                || value.contains(|mark: char| mark.is_ascii_digit() || "!@#$%&".contains(mark)))
    } else {
        let is_row_key =
            spelling == "key" && !text.follows(name, &["_", "-", " "]) && uuid::Uuid::try_parse(value).is_ok();
        value.len() >= SHORTEST_TOKEN && !value.contains(' ') && looks_random(value) && !is_row_key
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
