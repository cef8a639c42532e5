//! CPF and CNPJ.

use std::sync::LazyLock;

use regex::bytes::Regex;

use super::checksum;
use super::cue::Cue;
use super::number::{Edge, Number};
use crate::pii::{Kind, Span};

static ALPHANUMERIC_CNPJ: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r"(?i-u)\b[0-9a-z]{2}[. ]?[0-9a-z]{3}[. ]?[0-9a-z]{3}[/ ]?[0-9a-z]{4}[- ]?[0-9]{2}\b").ok()
});

pub fn recognise(number: &Number<'_>) -> Option<Span> {
    let (kind, cue, breaks, usual) = match number.digits.len() {
        11 if checksum::cpf(number.digits) => (Kind::Cpf, Cue::Cpf, [3, 6, 9].as_slice(), "000.000.000-00"),
        14 if checksum::cnpj(number.digits) => (Kind::Cnpj, Cue::Cnpj, [2, 5, 8, 12].as_slice(), "00.000.000/0000-00"),
        _ => return None,
    };
    // One number in a hundred passes by chance, as pieces of hashes and of longer numbers do.
    let stands_alone = number.breaks_only_at(breaks) && number.edge() < Edge::Glued;
    (stands_alone || number.is_written_as(usual) || number.cue() == Some(cue)).then(|| number.found(kind))
}

/// The form issued since July 2026, with letters among its first twelve characters.
pub fn find_alphanumeric_cnpjs(text: &str, spans: &mut Vec<Span>) {
    let Some(pattern) = ALPHANUMERIC_CNPJ.as_ref() else { return };
    for found in pattern.find_iter(text.as_bytes()) {
        let written = found.as_bytes();
        let values: Vec<u8> = written
            .iter()
            .filter(|byte| byte.is_ascii_alphanumeric())
            .map(|byte| byte.to_ascii_uppercase() - b'0')
            .collect();
        // Lower case also fits short words and hashes.
        let deliberate = || {
            !written.iter().any(u8::is_ascii_lowercase)
                || written.contains(&b'/')
                || super::cue::before(text, found.start()) == Some(Cue::Cnpj)
        };
        if values.iter().any(|&value| value > 9) && checksum::cnpj(&values) && deliberate() {
            spans.push(Span { start: found.start(), end: found.end(), kind: Kind::Cnpj });
        }
    }
}
