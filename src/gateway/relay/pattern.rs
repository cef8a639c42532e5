//! Most chunks of a stream differ from the one before only in their text. Comparing bytes shows that in a fraction
//! of the time that parsing takes.

use std::ops::Range;

/// A chunk that has been parsed, and the places of the strings that may differ in the next.
pub struct Pattern {
    chunk: Box<[u8]>,
    text: Range<usize>,
    padding: Option<Range<usize>>,
}

impl Pattern {
    /// `text` and `padding` are slices of `chunk`, each a whole JSON value.
    pub fn of(chunk: &str, text: &str, padding: Option<&str>) -> Option<Self> {
        let place = |value: &str| {
            let start = value.as_ptr().addr().checked_sub(chunk.as_ptr().addr())?;
            Some(start..start + value.len()).filter(|place| value.starts_with('"') && place.end <= chunk.len())
        };
        let text = place(text)?;
        let padding = padding.and_then(place).filter(|padding| padding.start >= text.end);
        Some(Self { chunk: chunk.as_bytes().into(), text, padding })
    }

    /// If `chunk` is the same but for those strings: what comes before its text's quotes, the text, and what follows them.
    pub fn split<'a>(&self, chunk: &'a [u8]) -> Option<(&'a [u8], &'a str, &'a [u8])> {
        let before = &self.chunk[..self.text.start];
        let (text, after) = plain_string(chunk.strip_prefix(before)?)?;
        let is_same = match &self.padding {
            None => *after == self.chunk[self.text.end..],
            Some(padding) => {
                *plain_string(after.strip_prefix(&self.chunk[self.text.end..padding.start])?)?.1
                    == self.chunk[padding.end..]
            }
        };
        is_same.then(|| (&chunk[..before.len()], text, after))
    }
}

/// A JSON string with no escape in it, and what follows it.
fn plain_string(json: &[u8]) -> Option<(&str, &[u8])> {
    let json = json.strip_prefix(b"\"")?;
    let (text, rest) = json.split_at(json.iter().position(|&byte| matches!(byte, b'"' | b'\\' | ..b' '))?);
    Some((str::from_utf8(text).ok()?, rest.strip_prefix(b"\"")?))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn whatever_fits_a_pattern_parses_to_its_chunk_with_another_text() {
        let chunk = r#"{"choices":[{"delta":{"content":"olá"},"finish_reason":null}],"obfuscation":"x7Z"}"#;
        let slice = |value: &str| &chunk[chunk.find(value).unwrap()..][..value.len()];
        let pieces: [&[u8]; 9] =
            [b"", b"a", b"\"", b"\\", b"\\\"", b"\n", b"\xC3", "ç".as_bytes(), br#"","refusal":""#];
        let mut random = fastrand::Rng::with_seed(5);
        for padding in [None, Some(slice("\"x7Z\""))] {
            let (pattern, mut fitted) = (Pattern::of(chunk, slice("\"olá\""), padding).unwrap(), 0);
            for _ in 0..20_000 {
                let (mut other, at) = (chunk.as_bytes().to_vec(), random.usize(..chunk.len() - 1));
                other.splice(at..at + random.usize(..3), random.choice(pieces).unwrap().iter().copied());
                let Some((before, text, after)) = pattern.split(&other) else { continue };

                let (parsed, mut expected) =
                    (serde_json::from_slice::<Value>(&other).unwrap(), serde_json::from_str::<Value>(chunk).unwrap());
                expected["choices"][0]["delta"]["content"] = text.into();
                if padding.is_some() {
                    expected["obfuscation"] = parsed["obfuscation"].clone();
                }
                assert_eq!(parsed, expected);
                assert_eq!([before, b"\"", text.as_bytes(), b"\"", after].concat(), other);
                fitted += usize::from(other != chunk.as_bytes());
            }
            assert!(fitted > 100, "{fitted}");
        }
    }
}
