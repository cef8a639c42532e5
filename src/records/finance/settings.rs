//! A flow's settings: its part of `configs`, and over that the `config` of its record in `flows`.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::error::ApiError;
use crate::integrations::Channel;
use crate::packs::values::invalid;
use crate::prompts;
use crate::records::desk::Desk;
use crate::records::listing;
use crate::records::record::Record;
use crate::records::selection::Selection;
use crate::wire::{Label, ModelName};

#[derive(Default, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tongue {
    #[default]
    Pt,
    En,
}

/// Other keys are the tenant's own, and are left alone.
#[derive(Deserialize)]
#[serde(default)]
pub struct Settings {
    #[serde(skip)]
    pub requires_approval: bool,
    pub model: Option<ModelName>,
    pub min_confidence: f64,
    pub language: Tongue,
    pub template: Option<String>,
    pub subject: Option<Label>,
    pub channel: Option<Channel>,
    pub repeat_days: u16,
    pub date_tolerance_days: u8,
    /// The words that suggest each class of bill.
    pub categories: IndexMap<Label, Vec<String>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            requires_approval: true,
            model: None,
            min_confidence: 0.8,
            language: Tongue::default(),
            template: None,
            subject: None,
            channel: None,
            repeat_days: 7,
            date_tolerance_days: 3,
            categories: IndexMap::new(),
        }
    }
}

impl Settings {
    pub async fn of(desk: &Desk, flow: &str) -> Result<Self, ApiError> {
        let [configs, flows] =
            ["configs", "flows"].map(|name| desk.installed(name).map(|entity| Selection::of(desk.db(), entity)));
        let configs = listing::fetch(desk.db(), configs?, "").await?;
        let flows = listing::fetch(desk.db(), flows?.matching(&json!({"type": flow}))?, "ORDER BY id").await?;
        Self::from_records(flow, &configs, &flows)
    }

    /// With no record of a flow, what leaves the company waits for approval and reconciling does not.
    pub fn from_records(flow: &str, configs: &[Record], flows: &[Record]) -> Result<Self, ApiError> {
        let layers = configs.iter().map(|config| &config[flow]).chain(flows.iter().map(|flow| &flow["config"]));
        let merged = Map::from_iter(layers.filter_map(Value::as_object).flat_map(Map::clone));
        let requires_approval = if flows.is_empty() {
            flow != "conciliacao"
        } else {
            flows.iter().any(|flow| flow["require_approval"] == true)
        };
        Ok(Self { requires_approval, ..Self::parse(merged.into(), flow)? })
    }

    pub fn check(record: &Record, fields: &[&str]) -> Result<(), ApiError> {
        fields.iter().try_for_each(|name| Self::parse(record[name].clone(), name).map(drop))
    }

    fn parse(object: Value, path: &str) -> Result<Self, ApiError> {
        let settings: Self = serde_path_to_error::deserialize(object).map_err(|error| invalid(path, error))?;
        if !(0.0..=1.0).contains(&settings.min_confidence) {
            return Err(invalid(path, "min_confidence must be between 0 and 1"));
        }
        if settings.channel.is_some_and(|channel| !matches!(channel, Channel::Email | Channel::Chat)) {
            return Err(invalid(path, "channel must be email or chat"));
        }
        let known = ["cliente_ref", "fatura_ref", "valor", "vencimento", "days_late"].map(|name| (name, ""));
        let template = settings.template.as_ref().map(|template| template.replace("{{company}}", ""));
        let mut texts = template.iter().map(String::as_str).chain(settings.subject.as_ref().map(Label::as_str));
        if texts.any(|text| prompts::fill(text, &known).contains("{{")) {
            return Err(invalid(
                path,
                format_args!(
                    "a subject can name only {}, and a template also company",
                    known.map(|(name, _)| name).join(", ")
                ),
            ));
        }
        Ok(settings)
    }
}

impl Tongue {
    pub fn amount(self, cents: i64) -> String {
        let (grouping, mark) = if self == Self::Pt { (".", ',') } else { (",", '.') };
        let whole = (cents / 100).to_string();
        let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
        format!("{}{mark}{:02}", groups.join(grouping), cents % 100)
    }

    pub fn date(self, date: chrono::NaiveDate) -> String {
        date.format(if self == Self::Pt { "%d/%m/%Y" } else { "%Y-%m-%d" }).to_string()
    }
}
