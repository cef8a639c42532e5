//! Cards, boleto lines and Pix keys. A Pix key that is a CPF, a phone or an e-mail address is found as that.

use super::checksum;
use super::number::{Edge, Number};
use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const LONGEST_BOLETO: usize = 48;
const MOST_BOLETO_GROUPS: usize = 12;
const LONGEST_PIX_CODE: usize = 512;

pub fn card(number: &Number<'_>) -> Option<Span> {
    let digits = number.digits;
    let grouped =
        number.breaks_only_at(&[4, 8, 12, 16]) || (matches!(digits.len(), 14 | 15) && number.breaks_only_at(&[4, 10]));
    if digits.len() < 12 || !grouped || !checksum::luhn(digits) {
        return None;
    }
    // One number in ten passes Luhn, so it must also start as an issuer's do, or be called a card.
    let is_issued = matches!(
        (digits.len(), digits),
        (13.., [3..=6, ..] | [2, 2..=7, ..]) | (15, [1, 8, 0, 0, ..] | [2, 1, 3, 1, ..])
    );
    ((is_issued && number.edge() < Edge::Glued) || number.cue().is(flags::CARD_CUE)).then(|| number.found(Kind::Card))
}

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    for &index in &text.with_digits {
        let word = text.word(index);
        if word.is_number() && word.bytes() >= 5 {
            spans.extend(boleto(text, index));
        }
        if word.bytes() >= 8 {
            spans.extend(random_pix_key(text, index).or_else(|| pix_code(text, index)));
        }
    }
}

fn boleto(text: &Text<'_>, first: usize) -> Option<Span> {
    let (mut digits, mut count, mut longest) = ([0; LONGEST_BOLETO], 0, None);
    let is_group = |&index: &usize| {
        text.word(index).is_number() && (index == first || text.follows(index, &[" ", ".", "-", "  ", "\n"]))
    };
    for last in (first..first + MOST_BOLETO_GROUPS).take_while(is_group) {
        let Some(slots) = digits.get_mut(count..count + text.word(last).bytes()) else { break };
        slots.iter_mut().zip(text.spelling(last).bytes()).for_each(|(slot, digit)| *slot = digit - b'0');
        count += text.word(last).bytes();
        // The bar code has one check digit, and an invoice's access key has 44 digits too.
        let is_whole = count != 44 || (last == first && !text.cue(text.word(first).start()).is(flags::REFERENCE_CUE));
        if is_whole && checksum::boleto(&digits[..count]) {
            longest = Some(Kind::Boleto.at(text.extent(first..last + 1)));
        }
    }
    longest
}

/// A UUID, which is personal only when it is called a Pix key.
fn random_pix_key(text: &Text<'_>, index: usize) -> Option<Span> {
    let start = text.word(index).start();
    let length = [36, 32].into_iter().find(|&length| {
        text.raw.get(start..start + length).is_some_and(|written| uuid::Uuid::try_parse(written).is_ok())
    })?;
    (!text.raw[start + length..].starts_with(char::is_alphanumeric) && text.cue(start).is(flags::PIX_CUE))
        .then(|| Kind::PixKey.at(start..start + length))
}

/// "Pix copia e cola": it holds the key and the payee's name, and ends with field 63, a four-digit checksum.
fn pix_code(text: &Text<'_>, index: usize) -> Option<Span> {
    let start = text.word(index).start();
    let rest = Some(&text.raw.as_bytes()[start..]).filter(|rest| rest.starts_with(b"000201"))?;
    let rest = &rest[..rest.len().min(LONGEST_PIX_CODE)];
    let ends_here = |&at: &usize| {
        rest.get(at + 4..at + 8).is_some_and(|sum| sum.iter().all(u8::is_ascii_hexdigit))
            && !rest.get(at + 8).is_some_and(u8::is_ascii_alphanumeric)
    };
    let end = memchr::memmem::find_iter(rest, b"6304").find(ends_here)? + 8;
    rest[..end]
        .windows(7)
        .any(|part| part.eq_ignore_ascii_case(b"bcb.pix"))
        .then(|| Kind::PixKey.at(start..start + end))
}
