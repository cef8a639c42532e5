//! Identifiers made of digits alone.

use super::checksum;
use super::number::{Edge, Number};
use crate::pii::text::flags::*;
use crate::pii::{Kind, Span};

/// A number with check digits.
struct Scheme {
    kind: Kind,
    digits: usize,
    holds: fn(&[u8]) -> bool,
    cue: u64,
    /// The counts of digits after which people put a separator.
    breaks: &'static [usize],
    usual: &'static str,
}

const SCHEMES: [Scheme; 6] = [
    Scheme {
        kind: Kind::Cpf,
        digits: 11,
        holds: checksum::cpf,
        cue: CPF_CUE,
        breaks: &[3, 6, 9],
        usual: "000.000.000-00",
    },
    Scheme {
        kind: Kind::Cnpj,
        digits: 14,
        holds: checksum::cnpj,
        cue: CNPJ_CUE,
        breaks: &[2, 5, 8, 12],
        usual: "00.000.000/0000-00",
    },
    Scheme { kind: Kind::Cnh, digits: 11, holds: checksum::cnh, cue: CNH_CUE, breaks: &[3, 6, 9], usual: "" },
    Scheme {
        kind: Kind::Pis,
        digits: 11,
        holds: checksum::pis,
        cue: PIS_CUE,
        breaks: &[3, 8, 10],
        usual: "000.00000.00-0",
    },
    Scheme {
        kind: Kind::VoterId,
        digits: 12,
        holds: checksum::voter_id,
        cue: VOTER_CUE,
        breaks: &[4, 8, 10],
        usual: "",
    },
    Scheme { kind: Kind::Cns, digits: 15, holds: checksum::cns, cue: CNS_CUE, breaks: &[3, 7, 11], usual: "" },
];

pub fn with_check_digits(number: &Number<'_>) -> Option<Span> {
    // A spreadsheet drops a CPF's leading zero.
    if number.digits.len() == 10
        && number.is_unbroken()
        && number.cue().is_adjacent(CPF_CUE)
        && checksum::cpf(&[&[0], number.digits].concat())
    {
        return Some(number.found(Kind::Cpf));
    }
    let mut valid =
        SCHEMES.iter().filter(|scheme| scheme.digits == number.digits.len() && (scheme.holds)(number.digits));
    if let Some(named) = valid.clone().find(|scheme| number.cue().is(scheme.cue) || number.is_written_as(scheme.usual))
    {
        return Some(number.found(named.kind));
    }
    // Some numbers pass by chance, as pieces of hashes and of longer numbers do. A CPF or CNPJ is masked
    // whatever it is called; the others pass more often, and give way to any word that names them otherwise.
    let scheme = valid.find(|scheme| number.breaks_only_at(scheme.breaks) && number.edge() < Edge::Glued)?;
    (matches!(scheme.kind, Kind::Cpf | Kind::Cnpj) || (number.edge() == Edge::Free && !number.cue().is(ANY_CUE)))
        .then(|| number.found(scheme.kind))
}

/// Those with no check digit that holds everywhere, known by their punctuation or by a word before them.
pub fn by_form(number: &Number<'_>) -> Option<Span> {
    let (count, written) = (number.digits.len(), number.written());
    let after = &number.text.raw[number.span.end..];
    // A check digit of ten is written X.
    let ten = ["-X", "-x", "X", "x"]
        .into_iter()
        .find(|mark| after.strip_prefix(mark).is_some_and(|rest| !rest.starts_with(char::is_alphanumeric)));
    let right = if ten.is_some() { Edge::Free } else { number.right };
    if right >= Edge::Hyphenated
        || (number.left == Edge::Glued && !number.follows_letters())
        || written.contains(['\n', '('])
        || (written.contains('/') && !number.cue().is_adjacent(ACCOUNT_CUE))
    {
        return None;
    }
    let (cue, is_clear) = (number.cue(), number.left < Edge::Hyphenated);
    let is_shaped = |patterns: &[&str]| {
        is_clear && !cue.is(REFERENCE_CUE) && patterns.iter().any(|pattern| number.is_written_as(pattern))
    };
    let kind = match count {
        5..=14 if cue.is_near(RG_CUE) && !number.is_date() => Kind::Rg,
        8 | 9 if is_shaped(&["00.000.000-0", "0.000.000-0"]) || (ten == Some("-X") && is_shaped(&["00.000.000"])) => {
            Kind::Rg
        }
        8 if is_shaped(&["00000-000", "00.000-000"])
            || (cue.is_near(POSTCODE_CUE) && number.breaks_only_at(&[2, 5])) =>
        {
            Kind::Cep
        }
        4..=9 if cue.is_near(POSTCODE_CUE) => Kind::Address,
        9 if is_ssn(number.digits)
            && number.breaks_only_at(&[3, 5])
            && (cue.is(SSN_CUE) || is_shaped(&["000-00-0000"])) =>
        {
            Kind::Ssn
        }
        3..=17 if cue.is_adjacent(ACCOUNT_CUE) && !number.is_date() && !is_sum_or_year(number, after) => {
            Kind::BankAccount
        }
        _ => return None,
    };
    Some(kind.at(number.span.start..number.span.end + ten.map_or(0, str::len)))
}

fn is_ssn(digits: &[u8]) -> bool {
    !matches!(digits, [0, 0, 0, ..] | [6, 6, 6, ..] | [_, _, _, 0, 0, ..] | [.., 0, 0, 0, 0])
}

/// "Conta" is also a bill: "conta de 150,00", "conta de 2025".
fn is_sum_or_year(number: &Number<'_>, after: &str) -> bool {
    let index = number.text.index_at(number.span.start);
    let has_cents = matches!(after.as_bytes(), [b',', b'0'..=b'9', b'0'..=b'9', rest @ ..] if !rest.first().is_some_and(u8::is_ascii_digit));
    let is_loose = number.digits.len() < 5
        && !(number.text.before(index).is(ACCOUNT_CUE) || number.text.before(index).bytes() == 1);
    has_cents
        || is_loose
        || number.text.word(number.text.index_at(number.span.end)).is(CURRENCY)
        || number.text.gap(index).contains('$')
}
