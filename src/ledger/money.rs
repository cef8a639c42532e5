//! Exact amounts, in units of 10^-12 of the installation's currency.

use std::fmt;

use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::routing::schema_as;

const DECIMALS: u32 = 12;
const PICOS_PER_MICRO: u128 = 1_000_000;
const PICOS_PER_CENT: u128 = 10_000_000_000;

/// In JSON it is a decimal in a string, which no parser turns into a float.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Money(pub(super) u128);

impl Money {
    pub(super) fn from_parts(micros: u64, picos: u64) -> Self {
        Self(u128::from(micros) * PICOS_PER_MICRO + u128::from(picos))
    }

    pub(super) fn parts(self) -> (u64, u64) {
        ((self.0 / PICOS_PER_MICRO).try_into().unwrap_or(u64::MAX), (self.0 % PICOS_PER_MICRO) as u64)
    }

    /// For metrics, which have only floats.
    pub fn roughly(self) -> f64 {
        self.0 as f64 / 1e12
    }

    pub(super) fn picos(self) -> u64 {
        self.0.try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn up_to_a_micro(self) -> Self {
        Self(self.0.next_multiple_of(PICOS_PER_MICRO))
    }

    /// Cents for each amount, which add up to the exact sum rounded once, half up. The cents that rounding down
    /// leaves over go to the amounts that lost most by it.
    pub fn share_cents(amounts: &[Self]) -> Vec<u64> {
        let total = (amounts.iter().map(|amount| amount.0).sum::<u128>() + PICOS_PER_CENT / 2) / PICOS_PER_CENT;
        let mut cents: Vec<u128> = amounts.iter().map(|amount| amount.0 / PICOS_PER_CENT).collect();
        let left_over = total - cents.iter().sum::<u128>();
        let mut by_loss: Vec<_> = amounts.iter().zip(&mut cents).collect();
        by_loss.sort_by_key(|(amount, _)| std::cmp::Reverse(amount.0 % PICOS_PER_CENT));
        by_loss.into_iter().take(left_over as usize).for_each(|(_, cents)| *cents += 1);
        cents.into_iter().map(|cents| cents.try_into().unwrap_or(u64::MAX)).collect()
    }

    fn parse(text: &str) -> Option<Self> {
        let amount = Decimal::from_str_exact(text).or_else(|_| Decimal::from_scientific(text)).ok()?.normalize();
        let picos =
            u128::try_from(amount.mantissa()).ok()?.checked_mul(10_u128.pow(DECIMALS.checked_sub(amount.scale())?))?;
        (picos <= 10_u128.pow(2 * DECIMALS)).then_some(Self(picos))
    }
}

impl std::ops::AddAssign for Money {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl fmt::Display for Money {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let amount = Decimal::try_from_i128_with_scale(self.0.cast_signed(), DECIMALS).unwrap_or(Decimal::MAX);
        amount.normalize().fmt(formatter)
    }
}

impl Serialize for Money {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A number is read by its shortest spelling, which is the one that was typed.
impl<'de> Deserialize<'de> for Money {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let amount = match Value::deserialize(deserializer)? {
            Value::String(text) => Self::parse(&text),
            other => Self::parse(&other.to_string()),
        };
        amount.ok_or_else(|| {
            serde::de::Error::custom("expected an amount such as 12.50, not negative and with up to 12 decimals")
        })
    }
}

schema_as!(Money, {"type": ["string", "number"], "description": "An exact amount; replies write it as a string", "examples": ["12.50"]});
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_add_up_to_the_sum_rounded_once_and_each_is_within_a_cent() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let amounts: Vec<_> = (0..random.usize(0..9)).map(|_| Money(random.u128(0..3 * PICOS_PER_CENT))).collect();
            let cents = Money::share_cents(&amounts);
            let exact: u128 = amounts.iter().map(|amount| amount.0).sum();
            assert!((u128::from(cents.iter().sum::<u64>()) * PICOS_PER_CENT).abs_diff(exact) <= PICOS_PER_CENT / 2);
            for (amount, cents) in amounts.iter().zip(cents) {
                assert!((u128::from(cents) * PICOS_PER_CENT).abs_diff(amount.0) < PICOS_PER_CENT);
            }
        }
    }
}
