//! Check digits. A function takes the values of its digits, and as many as its scheme has, unless it says otherwise.

pub fn cpf(digits: &[u8]) -> bool {
    digits.len() == 11 && two_mod_11_digits(digits, 11)
}

/// In the alphanumeric form a letter's value is its ASCII code less 48.
pub fn cnpj(values: &[u8]) -> bool {
    values.len() == 14 && two_mod_11_digits(values, 9)
}

pub fn pis(digits: &[u8]) -> bool {
    mod_11(&digits[..10], 9) == digits[10] && !all_equal(digits)
}

/// Validators disagree on the second digit when the first remainder is ten, so either rule is accepted.
pub fn cnh(digits: &[u8]) -> bool {
    let remainder = |weights: [u32; 9]| weigh(digits, weights) % 11;
    let (first, second) = (remainder([9, 8, 7, 6, 5, 4, 3, 2, 1]), remainder([1, 2, 3, 4, 5, 6, 7, 8, 9]));
    let discounted = if first == 10 { (second + 9) % 11 } else { second };
    let last = u32::from(digits[10]);
    first % 10 == u32::from(digits[9]) && (second % 10 == last || discounted % 10 == last) && !all_equal(digits)
}

pub fn voter_id(digits: &[u8]) -> bool {
    let state = digits[8] * 10 + digits[9];
    // In São Paulo and Minas Gerais a remainder of zero is written as one.
    let holds =
        |sum: u32, digit: u8| sum % 11 % 10 == u32::from(digit) || (state <= 2 && sum.is_multiple_of(11) && digit == 1);
    (1..=28).contains(&state)
        && holds(weigh(digits, 2..=9), digits[10])
        && holds(weigh(&digits[8..], 7..=9), digits[11])
}

pub fn cns(digits: &[u8]) -> bool {
    matches!(digits[0], 1 | 2 | 7..=9) && weigh(digits, (1..=15).rev()).is_multiple_of(11)
}

/// A bank's or a utility's, as the 44 digits of its bar code or the 47 or 48 of its typed line.
pub fn boleto(digits: &[u8]) -> bool {
    let utility_digit = |body: &[u8], digit: u8| match digits[2] {
        6 | 7 => luhn_sum(body.iter().chain([&digit])),
        _ => mod_11(body, 9) == digit,
    };
    let without = |position: usize| [&digits[..position], &digits[position + 1..]].concat();
    match (digits.len(), digits) {
        (44, [8, ..]) => utility_digit(&without(3), digits[3]),
        (44, [_, _, _, 9, ..]) => mod_11(&without(4), 9).max(1) == digits[4],
        (47, _) => {
            [0..10, 10..21, 21..32].into_iter().all(|field| luhn_sum(digits[field].iter())) && !all_equal(digits)
        }
        (48, [8, ..]) => digits.chunks(12).all(|field| utility_digit(&field[..11], field[11])),
        _ => false,
    }
}

/// Takes ASCII capitals and digits.
pub fn iban(code: &[u8]) -> bool {
    let step = |rest: u32, &byte: &u8| {
        if byte.is_ascii_digit() {
            (rest * 10 + u32::from(byte - b'0')) % 97
        } else {
            (rest * 100 + u32::from(byte - b'A') + 10) % 97
        }
    };
    code[4..].iter().chain(&code[..4]).fold(0, step) == 1
        && code.iter().filter(|byte| byte.is_ascii_digit()).count() >= 8
}

/// Takes ASCII capitals and digits.
pub fn codice_fiscale(code: &[u8]) -> bool {
    const AT_ODD_PLACES: [u32; 26] =
        [1, 0, 5, 7, 9, 13, 15, 17, 19, 21, 2, 4, 18, 20, 11, 3, 6, 8, 12, 14, 16, 10, 22, 25, 24, 23];
    let rank = |byte: u8| byte - if byte.is_ascii_digit() { b'0' } else { b'A' };
    let value = |(index, &byte): (usize, &u8)| {
        if index % 2 == 0 { AT_ODD_PLACES[usize::from(rank(byte))] } else { rank(byte).into() }
    };
    code[..15].iter().enumerate().map(value).sum::<u32>() % 26 == u32::from(rank(code[15]))
}

fn weigh(digits: &[u8], weights: impl IntoIterator<Item = u32>) -> u32 {
    digits.iter().zip(weights).map(|(&digit, weight)| u32::from(digit) * weight).sum()
}

pub fn luhn(digits: &[u8]) -> bool {
    !all_equal(digits) && luhn_sum(digits.iter())
}

fn luhn_sum<'a>(digits: impl DoubleEndedIterator<Item = &'a u8>) -> bool {
    let value = |(position, &digit): (usize, &u8)| {
        u32::from(if position % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit })
    };
    digits.rev().enumerate().map(value).sum::<u32>().is_multiple_of(10)
}

/// `111.111.111-11` passes the arithmetic, and is never issued.
fn two_mod_11_digits(values: &[u8], top_weight: u32) -> bool {
    let holds_at = |position: usize| mod_11(&values[..position], top_weight) == values[position];
    holds_at(values.len() - 2) && holds_at(values.len() - 1) && !all_equal(values)
}

/// Weights run from 2 at the right up to `top_weight`, and start again.
fn mod_11(values: &[u8], top_weight: u32) -> u8 {
    let sum: u32 =
        values.iter().rev().zip((2..=top_weight).cycle()).map(|(&value, weight)| u32::from(value) * weight).sum();
    match sum % 11 {
        0 | 1 => 0,
        rest => 11 - rest as u8,
    }
}

fn all_equal(values: &[u8]) -> bool {
    values.windows(2).all(|pair| pair[0] == pair[1])
}
