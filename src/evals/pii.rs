//! Scores the detectors under a business tenant's default policy, with no people of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Deserialize;

use super::misses::Misses;
use super::speed::runs_a_second;
use super::{Scores, data};
use crate::config::UpstreamConfig;
use crate::inference;
use crate::pii::{Kind, Known, Screen};
use crate::privacy::{NameModel, default_policy};
use crate::tenants::TenantType;

const BUILT_IN: &str = include_str!("../../evals/pii/mixed.jsonl");
/// Labels that public sets mark and that are not personal. Finding one counts against precision.
const NOT_PERSONAL: [&str; 17] = [
    "GPE",
    "ORGANIZATION",
    "DATE_TIME",
    "TITLE",
    "AGE",
    "NRP",
    "DOMAIN_NAME",
    "US_DRIVER_LICENSE",
    "LOCAL",
    "ORGANIZACAO",
    "TEMPO",
    "VALOR",
    "ABSTRACCAO",
    "OBRA",
    "COISA",
    "ACONTECIMENTO",
    "OUTRO",
];
/// Each is repeated to make a text in which every position is the start of a candidate.
const AWKWARD: [(&str, &str); 9] = [
    ("digits", "7"),
    ("spaced_digits", "1 "),
    ("dotted_numbers", "123.456."),
    ("at_signs", "a@"),
    ("colons", "ab12:"),
    ("names", "Ana de Souza "),
    ("streets", "Rua A, 1 "),
    ("secrets", "sk-senha=\""),
    ("escapes", "\\u00e9\u{a0}"),
];

#[derive(Args)]
pub struct Source {
    /// One `{"text", "spans": [{"start", "end", "label"}]}` a line, offsets in code points [default: the built-in suite]
    file: Option<PathBuf>,
}

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    source: Source,
    /// Use the name model too
    #[arg(long)]
    name_model: bool,
}

#[derive(Deserialize)]
struct Case {
    text: String,
    spans: Vec<Labelled>,
}

#[derive(Deserialize)]
struct Labelled {
    start: usize,
    end: usize,
    label: String,
}

impl Source {
    fn cases(&self) -> Result<Vec<Case>> {
        let content = self.file.as_deref().map(data::read_text).transpose()?;
        let check = |(number, case): (usize, Case)| {
            let length = case.text.chars().count();
            ensure!(
                case.spans.iter().all(|span| span.start < span.end && span.end <= length),
                "line {number} has a span outside its text"
            );
            Ok(case)
        };
        let cases = data::parse_lines(content.as_deref().unwrap_or(BUILT_IN))?
            .into_iter()
            .map(check)
            .collect::<Result<Vec<_>>>()?;
        ensure!(cases.iter().any(|case| !case.text.is_empty()), "the file has no cases");
        Ok(cases)
    }
}

fn group_of(label: &str) -> Option<&'static str> {
    match label {
        "NAME" | "PERSON" | "PESSOA" | "person" => Some("recall_names"),
        "ADDRESS" | "STREET_ADDRESS" | "ZIP_CODE" => Some("recall_addresses"),
        _ => (!NOT_PERSONAL.contains(&label)).then_some("recall_identifiers"),
    }
}

pub fn default_screen() -> Result<Screen> {
    Screen::new(default_policy(TenantType::Business), Known::default()).map_err(anyhow::Error::msg)
}

/// A labelled span is found when all its letters and digits are, under any label. A finding is right when it touches one.
pub async fn score(options: &Options, misses: &mut Misses) -> Result<Scores> {
    let (cases, screen) = (options.source.cases()?, default_screen()?);
    let model =
        if options.name_model { Some(inference::load::<NameModel>(&UpstreamConfig::default()).await?) } else { None };
    let mut tallies = BTreeMap::<&str, (u32, u32)>::new();
    for (number, Case { text, spans }) in (1..).zip(&cases) {
        let mut seen = Known::default();
        if let Some(model) = &model {
            model.names_in(text)?.iter().for_each(|name| seen.add(Kind::Name, name));
        }
        let found: Vec<_> = screen.find(text, &mut seen).into_iter().map(|finding| finding.range).collect();
        let offsets: Vec<usize> = text.char_indices().map(|(offset, _)| offset).chain([text.len()]).collect();
        let personal: Vec<_> = spans
            .iter()
            .filter_map(|span| Some((group_of(&span.label)?, offsets[span.start]..offsets[span.end])))
            .collect();

        let recalled = personal.iter().map(|(group, range)| {
            let mut letters = text[range.clone()].char_indices().filter(|(_, letter)| letter.is_alphanumeric());
            (
                *group,
                range,
                letters.all(|(offset, _)| found.iter().any(|finding| finding.contains(&(range.start + offset)))),
            )
        });
        let precise = found.iter().map(|finding| {
            (
                "precision",
                finding,
                personal.iter().any(|(_, range)| range.start < finding.end && finding.start < range.end),
            )
        });
        for (measure, range, is_right) in recalled.chain(precise) {
            let (right, all) = tallies.entry(measure).or_default();
            (*right, *all) = (*right + u32::from(is_right), *all + 1);
            if !is_right {
                let (before, after) =
                    (text.floor_char_boundary(range.start.saturating_sub(30)), text.ceil_char_boundary(range.end + 20));
                let excerpt =
                    format!("{}«{}»{}", &text[before..range.start], &text[range.clone()], &text[range.end..after]);
                misses.wrong(measure, format!("case {number}: {excerpt}"));
            }
        }
    }
    Ok(tallies
        .into_iter()
        .map(|(measure, (right, all))| (measure.to_owned(), f64::from(right) / f64::from(all)))
        .collect())
}

/// At two sizes, ten times apart: the figures match when time is linear.
pub fn time(source: &Source, misses: &mut Misses) -> Result<Scores> {
    let screen = default_screen()?;
    let prose = source.cases()?.into_iter().map(|case| case.text + "\n").collect::<String>();
    let mut scores = Scores::new();
    for (name, unit) in [("cases", prose.as_str())].into_iter().chain(AWKWARD) {
        for (size, bytes) in [("100kb", 100_000), ("1mb", 1_000_000)] {
            let text = unit.repeat(usize::div_ceil(bytes, unit.len()));
            let text = &text[..text.floor_char_boundary(bytes)];
            let speed = text.len() as f64 / 1e6 * runs_a_second(|| screen.find(text, &mut Known::default()));
            misses.scored("megabytes_a_second", format!("{name}, {size}"), speed);
            scores.insert(format!("{name}_{size}"), speed);
        }
    }
    Ok(scores)
}
