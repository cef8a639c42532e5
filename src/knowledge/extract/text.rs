//! The one place where bytes become text, and where text is cleaned.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

const SAMPLE_BYTES: usize = 8192;

/// The text, and a warning if some of it may be misread. `None` for binary data.
pub fn decode(content: &[u8]) -> Option<(Cow<'_, str>, Option<String>)> {
    let mut warning = None;
    let text = match content {
        [0xFF, 0xFE, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes).into(),
        [0, 0, 0xFE, 0xFF, rest @ ..] => utf32(rest, u32::from_be_bytes).into(),
        // A byte-order mark overrides the guess.
        _ => {
            let (text, encoding, had_errors) = guess_encoding(content).decode(content);
            if had_errors {
                warning = Some(format!("some bytes are not valid {}, and were replaced", encoding.name()));
            } else if encoding == WINDOWS_1252 {
                warning = Some("the file is not UTF-8, and was read as Windows-1252".to_owned());
            }
            text
        }
    };
    let (mut sampled, mut controls) = (0, 0);
    for character in text.chars().filter(|&character| character != '\0').take(SAMPLE_BYTES) {
        sampled += 1;
        controls += usize::from(
            (character.is_control() && !character.is_whitespace()) || character == char::REPLACEMENT_CHARACTER,
        );
    }
    (controls <= 2 + sampled / 20).then_some((text, warning))
}

fn guess_encoding(content: &[u8]) -> &'static Encoding {
    // In UTF-16, every other byte of Latin text is zero.
    let sample = &content[..content.len().min(SAMPLE_BYTES)];
    let zeros = |offset| sample.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > sample.len() / 4 && even <= odd / 8 => return UTF_16LE,
        (even, odd) if even > sample.len() / 4 && odd <= even / 8 => return UTF_16BE,
        _ => {}
    }
    // One broken byte must not turn every accent of a UTF-8 file into two wrong letters.
    let (mut sound, mut broken) = (0, 0);
    for chunk in content.utf8_chunks() {
        sound += chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count();
        broken += usize::from(!chunk.invalid().is_empty());
    }
    if broken > sound { WINDOWS_1252 } else { UTF_8 }
}

fn utf32(content: &[u8], read: fn([u8; 4]) -> u32) -> String {
    content
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| char::from_u32(read(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// Composed accents, `\n` line ends, plain spellings for ligatures, and nothing invisible.
pub fn clean(text: &str) -> String {
    let mut cleaned = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' | '\u{B}' | '\u{C}' | '\u{85}' | '\u{2028}' | '\u{2029}' => cleaned.push('\n'),
            '\n' | '\t' => cleaned.push(character),
            '\u{A0}' | '\u{202F}' => cleaned.push(' '),
            '\u{FB00}'..='\u{FB06}' => cleaned.extend(character.nfkc()),
            // A soft hyphen that ends a line is where the word was broken.
            '\u{AD}' => while characters.next_if(|next| matches!(next, '\r' | '\n')).is_some() {},
            '\u{200B}' | '\u{2060}' | '\u{FEFF}' => {}
            // A terminal's colour code.
            '\u{1B}' if characters.next_if_eq(&'[').is_some() => {
                while characters.next_if(|next| matches!(next, '0'..='9' | ';')).is_some() {}
                characters.next_if(char::is_ascii_alphabetic);
            }
            _ if character.is_control() => {}
            _ => cleaned.push(character),
        }
    }
    cleaned.trim_end().trim_start_matches('\n').nfc().collect()
}
