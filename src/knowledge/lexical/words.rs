use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

const LONGEST_WORD: usize = 64;

/// In lower case and without accents. A code such as `NF-2024/0031` gives its parts and also
/// itself whole, so that an exact match outranks one on the parts.
pub fn words(text: &str) -> impl Iterator<Item = String> {
    split(text, true)
}

/// With each code as one word.
pub fn whole_words(text: &str) -> impl Iterator<Item = String> {
    split(text, false)
}

fn split(text: &str, with_parts_of_codes: bool) -> impl Iterator<Item = String> {
    text.split_whitespace().flat_map(move |token| {
        let folded: String = match token.is_ascii() {
            true => token.to_ascii_lowercase(),
            false => token.nfkd().filter(|&letter| !is_combining_mark(letter)).flat_map(char::to_lowercase).collect(),
        };
        let mut parts: Vec<String> = folded
            .split(|letter: char| !letter.is_alphanumeric())
            .filter(|part| !part.is_empty())
            .map(str::to_owned)
            .collect();
        if parts.len() > 1 && folded.contains(|letter: char| letter.is_ascii_digit()) {
            let whole = parts.concat();
            parts.retain(|_| with_parts_of_codes);
            parts.push(whole);
        }
        parts.iter_mut().for_each(|part| part.truncate(part.floor_char_boundary(LONGEST_WORD)));
        parts
    })
}
