//! Check digits. Each function takes the values of the characters, not their ASCII codes.

pub fn cpf(digits: &[u8]) -> bool {
    digits.len() == 11 && two_mod_11_digits(digits, 11)
}

/// In the alphanumeric form a letter's value is its ASCII code less 48.
pub fn cnpj(values: &[u8]) -> bool {
    values.len() == 14 && two_mod_11_digits(values, 9)
}

pub fn luhn(digits: &[u8]) -> bool {
    let weigh = |(position, &digit): (usize, &u8)| {
        u32::from(if position % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit })
    };
    !all_equal(digits) && digits.iter().rev().enumerate().map(weigh).sum::<u32>() % 10 == 0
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
