use crate::pii::{Kind, Span};

const LONGEST_LOCAL_PART: usize = 128;
const LONGEST_DOMAIN: usize = 255;

pub fn find(text: &str, spans: &mut Vec<Span>) {
    for at in memchr::memchr_iter(b'@', text.as_bytes()) {
        let local = local_part(&text[..at]);
        if let Some(domain) = domain(&text[at + 1..]).filter(|_| !local.is_empty()) {
            spans.push(Span { start: at - local.len(), end: at + 1 + domain.len(), kind: Kind::Email });
        }
    }
}

/// Scripts written without spaces are left out, or an address would swallow the sentence around it.
fn is_letter_or_digit(character: char) -> bool {
    (character.is_alphanumeric() && character < '\u{2000}') || matches!(character, '\u{300}'..='\u{36F}')
}

fn local_part(before: &str) -> &str {
    let allowed = |character| is_letter_or_digit(character) || matches!(character, '.' | '_' | '%' | '+' | '-' | '\'');
    let length: usize = before
        .chars()
        .rev()
        .take(LONGEST_LOCAL_PART)
        .take_while(|&character| allowed(character))
        .map(char::len_utf8)
        .sum();
    let local = &before[before.len() - length..];
    local.rsplit("..").next().unwrap_or(local).trim_start_matches(['.', '\'', '-', '+'])
}

/// Ends at the last label that can be a top-level domain, so `lodash@4.17.21` has none.
fn domain(after: &str) -> Option<&str> {
    let allowed = |character| is_letter_or_digit(character) || matches!(character, '.' | '-');
    let length =
        after.chars().take(LONGEST_DOMAIN).take_while(|&character| allowed(character)).map(char::len_utf8).sum();
    let (mut offset, mut end) = (0, None);
    for label in after[..length].split('.').take_while(|label| !label.is_empty()) {
        let letters =
            label.find(|character: char| character.is_ascii_digit() || character == '-').unwrap_or(label.len());
        if offset > 0 && letters >= 2 {
            end = Some(offset + if label.starts_with("xn--") { label.len() } else { letters });
        }
        offset += label.len() + 1;
    }
    let domain = &after[..end?];
    // `logo@2x.png` is a file.
    (!matches!(domain.as_bytes(), [b'1'..=b'4', b'x', b'.', _, _, _])).then_some(domain)
}
