//! One page that needs nothing else: the scores as bars against their baseline, and the worst cases.

use super::Scores;
use super::misses::{Miss, Misses};
use crate::cli::terminal::harmless;

const STYLE: &str = include_str!("report.css");
const CASES_FOR_A_MEASURE: usize = 20;

pub struct Report<'a> {
    pub suite: &'a str,
    pub scores: &'a Scores,
    pub baseline: &'a Scores,
    /// The measures that are below the baseline.
    pub fallen: &'a [&'a str],
    /// Why the run failed, if it did.
    pub failure: Option<&'a str>,
    pub misses: &'a Misses,
}

impl Report<'_> {
    pub fn html(&self) -> String {
        let (suite, version) = (escaped(self.suite), env!("CARGO_PKG_VERSION"));
        let time = chrono::Utc::now().format("%Y-%m-%d %H:%M UTC");
        let verdict = match self.failure {
            Some(failure) => format!(r#"<p class="fallen"><strong>Failed:</strong> {}</p>"#, escaped(failure)),
            None if self.baseline.is_empty() => String::new(),
            None => "<p><strong>Passed:</strong> no score is below the baseline.</p>".into(),
        };
        let (scores, cases) = (self.scores_table(), self.worst_cases());
        format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Portaria evaluation: {suite}</title>
<style>{STYLE}</style>
<h1>Evaluation: {suite}</h1>
<p><small>Portaria {version}, {time}</small></p>
{verdict}
<h2>Scores</h2>
{scores}
<h2>Worst cases</h2>
{cases}
</html>
"#
        )
    }

    fn scores_table(&self) -> String {
        // Shares are drawn out of 1, and speeds out of the highest.
        let top = self.scores.values().chain(self.baseline.values()).copied().fold(1.0, f64::max);
        let lost = self.baseline.keys().filter(|name| !self.scores.contains_key(*name));
        let rows: String = self.scores.keys().chain(lost).map(|name| self.score_row(name, top)).collect();
        let (comparison, legend) = match self.baseline.is_empty() {
            true => ("", ""),
            false => {
                (r#"<th class="number">Baseline<th class="number">Change"#, " An upright line marks the baseline.")
            }
        };
        format!(
            r#"<table><thead><tr><th>Measure<th>0 to {top:.0}<th class="number">Score{comparison}<tbody>
{rows}</table>
<p><small>Higher is better.{legend}</small></p>"#
        )
    }

    fn score_row(&self, name: &str, top: f64) -> String {
        let (score, before) = (self.scores.get(name).copied(), self.baseline.get(name).copied());
        let plain = |value: Option<f64>| value.map(|value| format!("{value:.3}"));
        let mut numbers = vec![plain(score)];
        if !self.baseline.is_empty() {
            numbers.extend([plain(before), score.zip(before).map(|(now, before)| format!("{:+.3}", now - before))]);
        }
        let cell = |number: &Option<String>| format!(r#"<td class="number">{}"#, number.as_deref().unwrap_or("–"));
        let numbers: String = numbers.iter().map(cell).collect();
        let class = if self.fallen.contains(&name) { r#" class="fallen""# } else { "" };
        let chart = bar(score.unwrap_or(0.0) / top, before.map(|before| before / top));
        format!("<tr{class}><th scope=\"row\">{}<td class=\"chart\">{chart}{numbers}\n", escaped(name))
    }

    fn worst_cases(&self) -> String {
        let groups = self.misses.by_measure();
        if groups.is_empty() {
            return "<p>No case went wrong.</p>".into();
        }
        groups.iter().map(|(measure, misses)| cases_table(measure, misses)).collect()
    }
}

/// Both are shares of the chart's width. The numbers are beside it, so a screen reader can skip it.
fn bar(score: f64, baseline: Option<f64>) -> String {
    let percent = |share: f64| format!("{:.1}%", share.clamp(0.0, 1.0) * 100.0);
    let mark = baseline.map(percent).map(|x| format!(r#"<line class="baseline" x1="{x}" x2="{x}" y1="0" y2="20"/>"#));
    format!(
        r#"<svg width="100%" height="20" aria-hidden="true"><rect class="track" y="4" width="100%" height="12" rx="2"/><rect class="score" y="4" width="{}" height="12" rx="2"/>{}</svg>"#,
        percent(score),
        mark.unwrap_or_default()
    )
}

fn cases_table(measure: &str, misses: &[&Miss]) -> String {
    let shown = &misses[..misses.len().min(CASES_FOR_A_MEASURE)];
    let row = |miss: &&Miss| format!("<tr><td>{}<td class=\"number\">{:.3}\n", escaped(&miss.case), miss.score);
    format!(
        "<h3>{} <small>{} of {}</small></h3>\n<table><thead><tr><th>Case<th class=\"number\">Score<tbody>\n{}</table>\n",
        escaped(measure),
        shown.len(),
        misses.len(),
        shown.iter().map(row).collect::<String>()
    )
}

fn escaped(text: &str) -> String {
    harmless(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
