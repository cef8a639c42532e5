use std::sync::LazyLock;
use std::time::Duration;

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveTime, SubsecRound, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::routing::schema_as;

/// Lets tests move the clock. A release build ignores it, so that no stray variable can expire anything.
static CLOCK_AHEAD: LazyLock<TimeDelta> = LazyLock::new(|| {
    let seconds = crate::config::variable("PORTARIA_TEST_CLOCK_AHEAD_SECONDS").filter(|_| cfg!(debug_assertions));
    seconds.and_then(|seconds| TimeDelta::try_seconds(seconds.parse().ok()?)).unwrap_or_default()
});

pub const fn days(count: u32) -> Duration {
    Duration::from_secs(count as u64 * 24 * 3600)
}

/// UTC, to the microsecond. An integer in SQL, RFC 3339 in JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Timestamp(DateTime<Utc>);

impl TryFrom<String> for Timestamp {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse::<DateTime<Utc>>()
            .map(|time| Self(time.trunc_subsecs(6)))
            .map_err(|_| "expected a time such as 2027-06-01T00:00:00Z")
    }
}

impl Timestamp {
    pub const EPOCH: Self = Self(DateTime::UNIX_EPOCH);

    pub fn now() -> Self {
        Self((Utc::now() + *CLOCK_AHEAD).trunc_subsecs(6))
    }

    pub fn from_micros(micros: i64) -> Option<Self> {
        DateTime::from_timestamp_micros(micros).map(Self)
    }

    pub fn start_of(day: NaiveDate) -> Self {
        Self(day.and_time(NaiveTime::MIN).and_utc())
    }

    pub fn micros(self) -> i64 {
        self.0.timestamp_micros()
    }

    pub fn seconds(self) -> i64 {
        self.0.timestamp()
    }

    pub fn date(self) -> NaiveDate {
        self.0.date_naive()
    }

    pub fn before(self, span: Duration) -> Self {
        Self(self.0 - span)
    }

    pub fn after(self, span: Duration) -> Self {
        Self(self.0 + span)
    }

    pub fn day_start(self) -> Self {
        Self::start_of(self.date())
    }

    pub fn next_day_start(self) -> Self {
        Self::start_of(self.date().succ_opt().unwrap_or(self.date()))
    }

    /// The start of a month that is written as `YYYY-MM`.
    pub fn parse_month(month: &str) -> Option<Self> {
        format!("{month}-01").parse().ok().map(Self::start_of)
    }

    pub fn month_start(self) -> Self {
        Self::start_of(self.date().with_day(1).unwrap_or(self.date()))
    }

    pub fn quarter_start(self) -> Self {
        self.month_start().months_before(self.date().month0() % 3)
    }

    pub fn months_before(self, months: u32) -> Self {
        self.0.checked_sub_months(Months::new(months)).map_or(Self::EPOCH, Self)
    }

    /// How long it is until this time.
    pub fn time_left(self) -> Duration {
        (self.0 - Self::now().0).to_std().unwrap_or_default()
    }

    pub fn next_month_start(self) -> Self {
        let start = self.month_start().0;
        Self(start.checked_add_months(Months::new(1)).unwrap_or(start))
    }
}

schema_as!(Timestamp, {"type": "string", "format": "date-time"});
