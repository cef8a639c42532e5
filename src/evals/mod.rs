//! `portaria eval`: offline suites that measure quality, and fail when it drops.

mod answers;
mod bench;
mod data;
mod leaks;
mod misses;
mod pii;
mod report;
mod retrieval;
mod speed;
mod tools;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use indexmap::IndexMap;

use crate::cli::terminal;
use misses::Misses;
use report::Report;

/// Higher is better for every measure.
type Scores = IndexMap<String, f64>;

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    suite: Suite,
    /// Also write the scores to this file, as JSON
    #[arg(long, global = true, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also write a report to this file, as one page with charts and the worst cases
    #[arg(long, global = true, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Fail if a score is lower than in this file, which --json wrote
    #[arg(long, global = true, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// By what share of itself a score may fall short of the baseline
    #[arg(long, global = true, value_name = "SHARE", default_value_t = 0.005)]
    tolerance: f64,
    /// Print each case that went wrong
    #[arg(long, global = true)]
    errors: bool,
}

#[derive(Subcommand, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
enum Suite {
    /// nDCG, recall and MRR of search
    Retrieval(retrieval::Options),
    /// Whether answers cite the passage that holds the fact, and abstain when none does
    Answers(answers::Options),
    /// Whether anyone is shown a document above their level, or of another tenant
    Leaks(leaks::Options),
    /// Whether the right tool is offered and called, and each role is refused the others
    Tools(tools::Options),
    /// Precision and recall of the detectors of personal data
    Pii(pii::Options),
    /// Megabytes a second that they scan on one core, on ordinary and on awkward text
    PiiSpeed(pii::Source),
    /// Thousands of times a second that one core takes each step of a call
    StepSpeed,
}

pub async fn run(options: Options) -> Result<()> {
    let read_baseline = |path: &PathBuf| -> Result<Scores> { Ok(serde_json::from_str(&data::read_text(path)?)?) };
    let baseline = options
        .baseline
        .as_ref()
        .map(|path| read_baseline(path).with_context(|| format!("cannot read the baseline {}", path.display())));
    let baseline = baseline.transpose()?.unwrap_or_default();
    let mut misses = Misses::default();
    let scores = match &options.suite {
        Suite::Retrieval(suite) => retrieval::score(suite, &mut misses).await?,
        Suite::Answers(suite) => answers::score(suite, &mut misses).await?,
        Suite::Leaks(suite) => leaks::score(suite, &mut misses).await?,
        Suite::Tools(suite) => tools::score(suite, &mut misses).await?,
        Suite::Pii(suite) => pii::score(suite, &mut misses).await?,
        Suite::PiiSpeed(source) => pii::time(source, &mut misses)?,
        Suite::StepSpeed => speed::time_steps(&mut misses)?,
    };

    for miss in misses.that_are_wrong().filter(|_| options.errors) {
        terminal::print(&format!("{}: {}\n", miss.measure, terminal::one_line(&miss.case)))?;
    }
    let width = scores.keys().map(String::len).max().unwrap_or(0);
    for (name, score) in &scores {
        let before = baseline.get(name).map(|before| format!("  (baseline {before:.3})")).unwrap_or_default();
        terminal::print(&format!("{name:width$}  {score:8.3}{before}\n"))?;
    }
    let fell = |(name, before): &(&String, &f64)| {
        scores.get(*name).is_none_or(|score| *score < *before * (1.0 - options.tolerance))
    };
    let fallen: Vec<_> = baseline.iter().filter(fell).map(|(name, _)| name.as_str()).collect();
    let failure = failure(&scores, &fallen);
    if let Some(path) = &options.json {
        write(path, serde_json::to_string_pretty(&scores)? + "\n")?;
    }
    if let Some(path) = &options.html {
        let (suite, failure) = ((&options.suite).into(), failure.as_deref());
        write(
            path,
            Report { suite, scores: &scores, baseline: &baseline, fallen: &fallen, failure, misses: &misses }.html(),
        )?;
    }
    failure.map_or(Ok(()), |failure| Err(anyhow!(failure)))
}

fn failure(scores: &Scores, fallen: &[&str]) -> Option<String> {
    let is_short = |name: &str| scores.get(name).is_some_and(|&score| score < 1.0);
    if leaks::MUST_BE_WHOLE.into_iter().any(is_short) {
        return Some("a document was shown to someone who may not read it; --errors says which".into());
    }
    if is_short(tools::MUST_BE_WHOLE) {
        return Some("a role could use a tool that is not for it; --errors says which".into());
    }
    (!fallen.is_empty()).then(|| format!("below the baseline: {}", fallen.join(", ")))
}

fn write(path: &Path, content: String) -> Result<()> {
    std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

/// The share of each measure's cases that went right. A measure with no case is left out.
fn shares_right(measures: &[&str], outcomes: &[(&str, bool)]) -> Scores {
    let share = |name: &str| {
        let own = outcomes.iter().filter(|(measure, _)| *measure == name);
        Some((name.to_owned(), mean(own.map(|&(_, is_right)| f64::from(is_right)))?))
    };
    measures.iter().copied().filter_map(share).collect()
}

/// `None` if there is nothing to average.
fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}
