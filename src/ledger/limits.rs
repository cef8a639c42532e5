//! Limits as they are written, and the rules that they stand for. No I/O.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Mode, Money};
use crate::routing::schema_as;
use crate::store::{Timestamp, text_column};
use crate::wire::ModelList;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Holder {
    Key,
    User,
    Tenant,
}
text_column!(Holder);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Meter {
    Requests,
    Tokens,
    Cost,
    ToolCalls,
    AudioSeconds,
    Documents,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Span {
    /// What is in flight, or stored, at one moment.
    Now,
    Minute,
    Day,
    Month,
}
text_column!(Span);

impl Span {
    /// The start and the end of the day or month that holds `at`. Any other span has no bounds.
    pub fn period(self, at: Timestamp) -> (Timestamp, Timestamp) {
        match self {
            Self::Day => (at.day_start(), at.next_day_start()),
            Self::Month => (at.month_start(), at.next_month_start()),
            Self::Now | Self::Minute => (Timestamp::EPOCH, at.next_month_start().next_month_start()),
        }
    }
}

/// Ordered so that the narrowest holder comes first, and the lowest limit first among its like.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rule {
    pub holder: Holder,
    /// `None` counts both.
    pub mode: Option<Mode>,
    pub meter: Meter,
    pub span: Span,
    /// For money, in its smallest unit.
    pub limit: u128,
}

impl Rule {
    pub fn covers(&self, mode: Mode) -> bool {
        self.mode.is_none_or(|own| own == mode)
    }

    /// Whether the ledger's transaction enforces it.
    pub fn is_budget(&self) -> bool {
        self.span != Span::Minute && self.meter != Meter::Documents
    }

    /// As it is written.
    pub fn name(&self) -> String {
        match (self.meter, self.span) {
            (Meter::Documents, _) => "documents".into(),
            (_, Span::Now) => "concurrent_calls".into(),
            (meter, span) => format!("{}_per_{}", <&str>::from(meter), <&str>::from(span)),
        }
    }

    pub fn show(&self, amount: u128) -> String {
        if self.meter == Meter::Cost { Money(amount).to_string() } else { amount.to_string() }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {}'s quota {}", <&str>::from(self.holder), self.name())?;
        self.mode.map_or(Ok(()), |mode| write!(formatter, " for {} calls", <&str>::from(mode)))
    }
}

/// Absent or null is unlimited; 0 allows nothing. A limit that would not be enforced is refused, not ignored.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
#[serde(try_from = "Map<String, Value>", into = "Map<String, Value>")]
pub struct Limits {
    written: Map<String, Value>,
    pub rules: Vec<Rule>,
    /// A model must be on every list.
    pub models: Vec<ModelList>,
}

impl Limits {
    /// Each of these limits takes the place of the plan's by the same name. Both lists of models hold.
    pub fn over(self, plan: Self) -> Result<Self, String> {
        let mut written = plan.written;
        lay_over(&mut written, self.written);
        let mut merged = Self::try_from(written)?;
        merged.models = [plan.models, self.models].concat();
        Ok(merged)
    }

    /// For limits that were written for one user or key.
    pub fn held_by(mut self, holder: Holder) -> Result<Self, String> {
        if holder != Holder::Tenant {
            for rule in &mut self.rules {
                if rule.holder != Holder::Tenant || (holder == Holder::Key && rule.meter == Meter::Documents) {
                    return Err(format!("{rule} cannot be set on one {}", <&str>::from(holder)));
                }
                rule.holder = holder;
            }
        }
        Ok(self)
    }

    fn read(&mut self, fields: &Map<String, Value>, holder: Holder, mode: Option<Mode>) -> Result<(), String> {
        let is_top = holder == Holder::Tenant && mode.is_none();
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            let nested = || value.as_object().ok_or_else(|| format!("{name} must be an object of limits"));
            match name.as_str() {
                "per_user" if is_top => self.read(nested()?, Holder::User, None)?,
                "per_key" if is_top => self.read(nested()?, Holder::Key, None)?,
                "byok" | "managed" if mode.is_none() => self.read(nested()?, holder, name.parse().ok())?,
                "models" if is_top => {
                    self.models.push(ModelList::deserialize(value).map_err(|error| format!("models: {error}"))?)
                }
                _ => {
                    let known = kind_of(name)
                        .filter(|&(meter, _)| meter != Meter::Documents || (mode.is_none() && holder != Holder::Key));
                    let (meter, span) = known.ok_or_else(|| {
                        format!("`{name}` is not a limit that can be set here; docs/budgets.md lists them")
                    })?;
                    let limit = match meter {
                        Meter::Cost => Money::deserialize(value).map_err(|error| format!("{name}: {error}"))?.0,
                        _ => value.as_u64().ok_or_else(|| format!("{name} must be a whole number, 0 or more"))?.into(),
                    };
                    self.rules.push(Rule { holder, mode, meter, span, limit });
                }
            }
        }
        Ok(())
    }
}

fn kind_of(name: &str) -> Option<(Meter, Span)> {
    let Some((meter, span)) = name.split_once("_per_") else {
        return match name {
            "concurrent_calls" => Some((Meter::Requests, Span::Now)),
            "documents" => Some((Meter::Documents, Span::Now)),
            _ => None,
        };
    };
    match (meter.parse().ok()?, span.parse().ok()?) {
        (Meter::Documents, _) => None,
        kind @ ((Meter::Requests | Meter::Tokens, Span::Minute) | (_, Span::Day | Span::Month)) => Some(kind),
        _ => None,
    }
}

fn lay_over(base: &mut Map<String, Value>, changes: Map<String, Value>) {
    for (name, value) in changes {
        match (base.get_mut(&name), value) {
            (Some(Value::Object(inner)), Value::Object(changes)) => lay_over(inner, changes),
            (_, value) => drop(base.insert(name, value)),
        }
    }
}

impl TryFrom<Map<String, Value>> for Limits {
    type Error = String;

    fn try_from(written: Map<String, Value>) -> Result<Self, String> {
        let mut limits = Self::default();
        limits.read(&written, Holder::Tenant, None)?;
        Ok(Self { written, ..limits })
    }
}

impl From<Limits> for Map<String, Value> {
    fn from(limits: Limits) -> Self {
        limits.written
    }
}

schema_as!(Limits, {"type": "object", "description": "Limits by name; one that is absent is unlimited", "examples": [{"tokens_per_month": 1_000_000}]});
