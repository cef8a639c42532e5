//! Identifiers that mix letters and digits: the new CNPJ, IBAN, codice fiscale and licence plates.

use super::checksum;
use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const LONGEST_CODE: usize = 34;
const MOST_GROUPS: usize = 9;

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    let mut read_until = 0;
    // Each of these has a digit within its first three groups.
    for first in text.with_digits.iter().flat_map(|&index| index.saturating_sub(2)..=index) {
        if first < read_until {
            continue;
        }
        let word = text.word(first);
        let could_start = match word.has_digit() {
            true => {
                !word.is_number()
                    || (matches!(word.bytes(), 2 | 8) && (1..4).any(|later| !text.word(first + later).is_number()))
            }
            false => matches!(word.bytes(), 2 | 3 | 6 | 8) && (text.word(first + 1).has_digit() || !word.has_lower()),
        };
        let found = could_start.then(|| longest_from(text, first)).flatten();
        spans.extend(found.map(|(kind, end)| kind.at(text.extent(first..end))));
        read_until = found.map_or(first + 1, |(_, end)| end);
    }
}

fn longest_from(text: &Text<'_>, first: usize) -> Option<(Kind, usize)> {
    let (mut code, mut length, mut longest) = ([0; LONGEST_CODE], 0, None);
    for last in
        (first..first + MOST_GROUPS).take_while(|&last| last == first || text.follows(last, &[" ", ".", "-", "/"]))
    {
        let group = text.spelling(last);
        let Some(slots) = code.get_mut(length..length + group.len()).filter(|_| group.is_ascii()) else { break };
        slots.iter_mut().zip(group.bytes()).for_each(|(slot, byte)| *slot = byte.to_ascii_uppercase());
        length += group.len();
        let code = &code[..length];
        let kind = match length {
            7 if is_plate(text, first, last, code) => Kind::Plate,
            14 if is_cnpj(text, first, last, code) => Kind::Cnpj,
            16 if fits(code, "AAAAAA??A??A???A") && checksum::codice_fiscale(code) => Kind::CodiceFiscale,
            15.. if fits(&code[..4], "AA00")
                && is_iban_length(code)
                && (first..last).all(|group| text.word(group).bytes().is_multiple_of(4))
                && checksum::iban(code) =>
            {
                Kind::Iban
            }
            _ => continue,
        };
        longest = Some((kind, last + 1));
    }
    longest
}

/// Without this, one UUID in a thousand would pass. The countries that issue IBANs, by the length of their numbers.
fn is_iban_length(code: &[u8]) -> bool {
    let countries = match code.len() {
        15 => "NO",
        16 => "BE",
        18 => "DK FI FK FO GL NL SD",
        19 => "MK SI",
        20 => "AT BA EE KZ LT LU MN XK",
        21 => "CH HR LI LV",
        22 => "BG BH CR DE GB GE IE ME RS VA",
        23 => "AE GI IL IQ OM SO TL",
        24 => "AD CZ ES MD PK RO SA SE SK TN VG",
        25 => "AO CV GW LY MZ PT ST",
        26 => "IS TR",
        27 => "BI DJ FR GR IT MC MR SM",
        28 => "AL AZ BY CY DO GT HN HU LB NI PL SV",
        29 => "BR EG PS QA UA",
        30 => "JO KW MU YE",
        31 => "MT SC",
        32 => "LC",
        33 => "RU",
        _ => "",
    };
    countries.split(' ').any(|country| country.as_bytes() == &code[..2])
}

/// `A` is a letter, `0` a digit, and `?` either.
fn fits(code: &[u8], pattern: &str) -> bool {
    code.iter().zip(pattern.bytes()).all(|(byte, wanted)| wanted == b'?' || byte.is_ascii_digit() == (wanted == b'0'))
}

/// The form issued since July 2026, with letters among its first twelve characters.
fn is_cnpj(text: &Text<'_>, first: usize, last: usize, code: &[u8]) -> bool {
    let values: [u8; 14] = std::array::from_fn(|position| code[position] - b'0');
    if !(fits(&code[12..], "00") && code.iter().any(u8::is_ascii_alphabetic) && checksum::cnpj(&values)) {
        return false;
    }
    // One in a hundred passes by chance, and lower case also fits short words and hashes.
    let written = &text.raw[text.extent(first..last + 1)];
    let mut breaks = (first..last).scan(0, |length, group| {
        *length += text.word(group).bytes();
        Some(*length)
    });
    let is_usual = breaks.all(|position| matches!(position, 2 | 5 | 8 | 12));
    let cue = text.cue(text.word(first).start());
    cue.is(flags::CNPJ_CUE)
        || (is_usual
            && !cue.is(flags::REFERENCE_CUE)
            && (written.contains('/') || !written.contains(|letter: char| letter.is_ascii_lowercase())))
}

/// The Mercosul form is unmistakable. The old one, `ABC-1234`, is also how orders and standards are numbered.
fn is_plate(text: &Text<'_>, first: usize, last: usize, code: &[u8]) -> bool {
    let (letters, is_split) = (text.word(first), last > first);
    if !fits(code, "AAA0?00")
        || (is_split && (last > first + 1 || letters.bytes() != 3 || !text.follows(last, &[" ", "-"])))
    {
        return false;
    }
    let cue = text.cue(letters.start());
    let stands_alone = !text.follows(first, &["-", "/", "_"]) && !text.follows(last + 1, &["-", "/", "_", "."]);
    if cue.is(flags::PLATE_CUE)
        && !(letters.is_lower() && letters.is(flags::COMMON) && text.gap(last) == " ")
        && !letters.is(flags::REFERENCE_CUE)
    {
        return true;
    }
    let is_mercosul = code[4].is_ascii_alphabetic() && (!letters.has_lower() || code.iter().any(|&byte| byte > b'F'));
    let is_old = is_split
        && text.gap(last) == "-"
        && !letters.has_lower()
        && !letters.is(flags::REFERENCE_CUE | flags::ENGLISH)
        && !matches!(code[3..5], [b'1', b'9'] | [b'2', b'0']);
    (is_mercosul || is_old) && stands_alone && !cue.is(flags::REFERENCE_CUE)
}
