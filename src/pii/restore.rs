//! Puts values back in a model's text, which may arrive in pieces cut anywhere.

use std::borrow::Cow;

use super::Placeholders;

/// The forms in which models write a placeholder back. Parentheses are the text's own, and stay.
const BRACKETS: [(&str, &str); 6] = [("[", "]"), ("\\[", "\\]"), ("{{", "}}"), ("{", "}"), ("<", ">"), ("", "")];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Syntax {
    Text,
    /// The text is JSON, so a value must be escaped for the string that it lands in.
    Json,
}

/// For one text: one choice's content, or one tool call's arguments.
pub struct Restorer {
    syntax: Syntax,
    held: String,
    /// Whether the text so far ends inside a word in capitals, where no bare placeholder can start.
    mid_name: bool,
}

enum Match<'a> {
    Found {
        length: usize,
        value: &'a str,
    },
    /// The text ends before it can be told.
    Undecided,
    No,
}

impl Restorer {
    pub fn new(syntax: Syntax) -> Self {
        Self { syntax, held: String::new(), mid_name: false }
    }

    pub fn whole<'a>(syntax: Syntax, placeholders: &Placeholders, text: &'a str) -> Cow<'a, str> {
        Self::new(syntax).scan(placeholders, text, true)
    }

    /// Borrowed means unchanged. Holds back only what could be the start of one of these placeholders.
    pub fn push<'a>(&mut self, placeholders: &Placeholders, piece: &'a str) -> Cow<'a, str> {
        if self.held.is_empty() {
            return self.scan(placeholders, piece, false);
        }
        let text = std::mem::take(&mut self.held) + piece;
        self.scan(placeholders, &text, false).into_owned().into()
    }

    /// What was held back, now that no more is coming.
    pub fn finish(&mut self, placeholders: &Placeholders) -> String {
        let text = std::mem::take(&mut self.held);
        self.scan(placeholders, &text, true).into_owned()
    }

    fn scan<'a>(&mut self, placeholders: &Placeholders, text: &'a str, last: bool) -> Cow<'a, str> {
        if placeholders.is_empty() {
            return text.into();
        }
        let (mut restored, mut copied, mut at) = (String::new(), 0, 0);
        while let Some(&byte) = text.as_bytes().get(at) {
            let may_start =
                matches!(byte, b'[' | b'\\' | b'{' | b'<') || (placeholders.has_initial(byte) && !self.mid_name);
            match if may_start { self.match_at(placeholders, &text[at..], last) } else { Match::No } {
                Match::No => {
                    self.mid_name = byte.is_ascii_uppercase() || byte == b'_';
                    at += 1;
                }
                Match::Found { length, value } => {
                    restored.push_str(&text[copied..at]);
                    self.write_value(&mut restored, value);
                    at += length;
                    (copied, self.mid_name) = (at, false);
                }
                Match::Undecided => {
                    self.held.push_str(&text[at..]);
                    return (restored + &text[copied..at]).into();
                }
            }
        }
        if copied == 0 { text.into() } else { (restored + &text[copied..]).into() }
    }

    fn match_at<'p>(&self, placeholders: &'p Placeholders, text: &str, last: bool) -> Match<'p> {
        for (open, close) in BRACKETS {
            if self.syntax == Syntax::Json && open.starts_with('\\') {
                continue;
            }
            match match_between(placeholders, text, open, close, last) {
                Match::No => {}
                Match::Undecided if last => {}
                decided => return decided,
            }
        }
        Match::No
    }

    fn write_value(&self, restored: &mut String, value: &str) {
        match self.syntax {
            Syntax::Text => restored.push_str(value),
            Syntax::Json => {
                let quoted = serde_json::Value::from(value).to_string();
                restored.push_str(&quoted[1..quoted.len() - 1]);
            }
        }
    }
}

fn match_between<'p>(placeholders: &'p Placeholders, text: &str, open: &str, close: &str, last: bool) -> Match<'p> {
    let Some(inside) = text.strip_prefix(open) else {
        return if open.starts_with(text) { Match::Undecided } else { Match::No };
    };
    // In code, `email_1` and `{email_1}` are variables.
    let needs_capitals = matches!(open, "" | "{");
    let (mut name, mut rest) = (String::new(), inside);
    loop {
        // Markdown escapes the underscore.
        let unescaped = if rest.starts_with("\\_") { &rest[1..] } else { rest };
        let Some(next) = unescaped.chars().next().filter(|&next| next.is_ascii_alphanumeric() || next == '_') else {
            break;
        };
        name.push(if needs_capitals { next } else { next.to_ascii_uppercase() });
        rest = &unescaped[1..];
        if !placeholders.any_name_starts_with(&name) {
            return Match::No;
        }
    }
    let name_may_go_on =
        !last && (rest.is_empty() || (rest == "\\" && placeholders.any_name_starts_with(&format!("{name}_"))));
    match placeholders.value(&name) {
        _ if name_may_go_on => Match::Undecided,
        Some(value) if rest.starts_with(close) => Match::Found { length: text.len() - rest.len() + close.len(), value },
        Some(_) if close.starts_with(rest) => Match::Undecided,
        _ => Match::No,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pii::{Known, Masker, Screen};

    fn masked(text: &str) -> (String, Placeholders) {
        let screen = Screen::default();
        let mut masker = Masker::new(&screen, Known::default());
        let masked = masker.mask_body([("text".to_owned(), text.into())].into_iter().collect()).unwrap();
        (masked.fields()["text"].as_str().unwrap().to_owned(), masker.take_placeholders())
    }

    #[test]
    fn restoring_undoes_masking_however_the_text_is_cut() {
        let values = [
            "ana@example.com",
            "BIA@Example.com",
            "bia@example.com",
            "529.982.247-25",
            "52998224725",
            "+55 11 91234-5678",
            "Ana Souza",
            "ANA",
            "RG 12.345.678-9",
            "Rua das Flores, 12",
            "senha: a\"b1\\c",
            "R$ 5,00",
            "ABC1D23",
            "[BIRTH\\_DATE_1]",
            "nasc 1/2/1990",
        ];
        let noise = [
            " ",
            "\n",
            "ç🙂",
            "[",
            "]",
            "(",
            ")",
            "{",
            "}",
            "<",
            "\\",
            "_",
            "2",
            "E",
            "[EMAIL_1]",
            "cpf_1",
            "CPF_2",
            "CPF\\_3",
            "[PHO",
            "\"",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let text: String = (0..random.usize(0..14))
                .map(|_| {
                    if random.u8(..3) == 0 {
                        values[random.usize(..values.len())]
                    } else {
                        noise[random.usize(..noise.len())]
                    }
                })
                .collect();
            let (masked, placeholders) = masked(&text);
            let (mut restorer, mut restored, mut rest) = (Restorer::new(Syntax::Text), String::new(), masked.as_str());
            while !rest.is_empty() {
                let (piece, later) = rest.split_at(rest.ceil_char_boundary(random.usize(1..6)));
                restored += &restorer.push(&placeholders, piece);
                rest = later;
            }
            assert_eq!(restored + &restorer.finish(&placeholders), text, "masked as {masked}");
        }
    }

    #[test]
    fn a_changed_case_or_bracket_is_still_restored() {
        let (_, placeholders) = masked("ana@example.com");
        for written in ["[EMAIL_1]", "[email_1]", "<Email_1>", "{{EMAIL_1}}", "{EMAIL_1}", "EMAIL_1", "\\[EMAIL\\_1\\]"]
        {
            assert_eq!(Restorer::whole(Syntax::Text, &placeholders, &format!("a {written}.")), "a ana@example.com.");
        }
        for other in ["email_1", "print(email_1)", "{email_1}", "[EMAIL_12]", "EMAIL_12", "MY_EMAIL_1", "[CPF_1]"] {
            assert_eq!(Restorer::whole(Syntax::Text, &placeholders, other), other);
        }
    }

    #[test]
    fn only_the_start_of_a_placeholder_in_use_is_held_back() {
        let (_, placeholders) = masked("ana@example.com");
        for (piece, passed) in
            [("see [EM", "see "), ("see [1", "see [1"), ("see [CP", "see [CP"), ("a [EMAIL_1]", "a ana@example.com")]
        {
            assert_eq!(Restorer::new(Syntax::Text).push(&placeholders, piece), passed);
        }
    }
}
