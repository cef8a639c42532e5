//! Text as the detectors want it: one kind of space, dash and digit, no invisible characters,
//! and no escapes left over from JSON or a URL that was pasted into a message.

use std::borrow::Cow;
use std::ops::Range;

pub struct Normalised<'a> {
    text: Cow<'a, str>,
    edits: Vec<Edit>,
}

/// Where a replacement ends, in each text.
struct Edit {
    normalised_end: usize,
    original_end: usize,
    removed: bool,
}

impl<'a> Normalised<'a> {
    pub fn new(original: &'a str) -> Self {
        let (mut text, mut edits, mut copied) = (String::new(), Vec::new(), 0);
        for at in suspects(original.as_bytes()) {
            if at < copied {
                continue;
            }
            let Some((length, replacement)) = replacement_at(&original[at..]) else { continue };
            text.push_str(&original[copied..at]);
            text.extend(replacement);
            copied = at + length;
            edits.push(Edit { normalised_end: text.len(), original_end: copied, removed: replacement.is_none() });
        }
        Self { text: if edits.is_empty() { original.into() } else { (text + &original[copied..]).into() }, edits }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Invisible characters at either end stay outside the span.
    pub fn in_original(&self, span: Range<usize>) -> Range<usize> {
        let shift = |offset: usize, edits_before: usize| match edits_before.checked_sub(1).map(|last| &self.edits[last])
        {
            Some(edit) => edit.original_end + (offset - edit.normalised_end),
            None => offset,
        };
        let before_start = self.edits.partition_point(|edit| edit.normalised_end <= span.start);
        let before_end = self.edits.partition_point(|edit| {
            edit.normalised_end < span.end || (edit.normalised_end == span.end && !edit.removed)
        });
        shift(span.start, before_start)..shift(span.end, before_end)
    }
}

/// Where an escape or one of the characters that `plain` changes could start.
fn suspects(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let is_suspect = |byte: u8| (byte == b'\\') | (byte == b'%') | (byte == 0xC2) | (byte >= 0xE2);
    // Without a branch for each byte, the compiler tests a whole block at once.
    let blocks = bytes
        .chunks(32)
        .enumerate()
        .filter(move |(_, block)| block.iter().fold(false, |any, &byte| any | is_suspect(byte)));
    blocks.flat_map(move |(index, block)| {
        (32 * index..).zip(block).filter(move |&(_, &byte)| is_suspect(byte)).map(|(at, _)| at)
    })
}

/// How many bytes to replace, and with what.
fn replacement_at(text: &str) -> Option<(usize, Option<char>)> {
    let hex = |digits: &str| {
        u32::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+')).and_then(char::from_u32)
    };
    match text.as_bytes() {
        [b'\\', b'n' | b'r', ..] => Some((2, Some('\n'))),
        [b'\\', b't', ..] => Some((2, Some('\t'))),
        [b'\\', escaped @ (b'/' | b'\\' | b'"' | b'.' | b'-' | b'_'), ..] => Some((2, Some(char::from(*escaped)))),
        [b'\\', b'u', ..] => hex(text.get(2..6)?).map(|decoded| (6, plain(decoded))),
        // Only the escapes that a value in a URL holds: `@`, space, `+`, `/` and brackets.
        [b'%', b'4', b'0', ..] | [b'%', b'2', b'0' | b'B' | b'b' | b'F' | b'f' | b'8' | b'9', ..] => {
            Some((3, hex(&text[1..3])))
        }
        _ => {
            let first = text.chars().next()?;
            (plain(first) != Some(first)).then(|| (first.len_utf8(), plain(first)))
        }
    }
}

fn plain(character: char) -> Option<char> {
    match character {
        '\u{AD}'
        | '\u{200B}'..='\u{200F}'
        | '\u{202A}'..='\u{202E}'
        | '\u{2060}'
        | '\u{2066}'..='\u{2069}'
        | '\u{FEFF}' => None,
        '\u{A0}' | '\u{2000}'..='\u{200A}' | '\u{202F}' | '\u{205F}' | '\u{3000}' => Some(' '),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '\u{2018}' | '\u{2019}' => Some('\''),
        '\u{FF01}'..='\u{FF5E}' => char::from_u32(u32::from(character) - 0xFEE0),
        _ => Some(character),
    }
}
