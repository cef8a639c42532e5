//! `portaria usage`

use anyhow::Result;
use chrono::NaiveDate;
use clap::Args;
use serde_json::{Value, json};

use super::{KEY_HELP, Output, Server, items, users};
use crate::cli::table;

const SUMS: [&str; 5] = ["requests", "unpriced_requests", "input_tokens", "output_tokens", "cost"];

#[derive(Args)]
#[command(after_help = KEY_HELP)]
pub struct Options {
    /// Such as 2026-12 [default: this month]
    #[arg(long)]
    month: Option<String>,
    /// A report with a row for each of these, with commas between
    #[arg(long, value_name = "GROUPS", value_delimiter = ',', value_parser = ["day", "user", "key", "provider", "model", "mode"])]
    by: Vec<String>,
    /// The report's first day, such as 2026-12-01
    #[arg(long, value_name = "DAY", requires = "by", conflicts_with = "month")]
    from: Option<NaiveDate>,
    /// The report's last day [default: today]
    #[arg(long, value_name = "DAY", requires = "from")]
    to: Option<NaiveDate>,
    /// Report on this user only: an id or an e-mail address
    #[arg(long, requires = "by")]
    user: Option<String>,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Options { month, by, from, to, user, server, output }: Options) -> Result<()> {
    let server = server.as_user()?;
    if by.is_empty() {
        let totals = server.get(&format!("/v1/usage?{}", query([("month", month)]))).await?;
        return output.show(&totals, || month_as_text(&totals));
    }
    let user = match user {
        Some(user) => Some(users::id_of(&server, &user).await?.to_string()),
        None => None,
    };
    let [from, to] = [from, to].map(|day| day.map(|day| day.to_string()));
    let question = [("group_by", Some(by.join(","))), ("month", month), ("from", from), ("to", to), ("user_id", user)];
    let report = server.get(&format!("/v1/usage/report?{}", query(question))).await?;
    let mut rows = items(&report["data"]).to_vec();
    rows.iter_mut().for_each(|row| row["currency"] = report["currency"].clone());
    let groups = by.iter().map(|group| match group.as_str() {
        "user" => "user_id",
        "key" => "key_id",
        other => other,
    });
    output.rows(&rows, &Vec::from_iter(groups.chain(SUMS).chain(["currency"])))
}

fn query<const N: usize>(fields: [(&str, Option<String>); N]) -> String {
    let given = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
}

fn month_as_text(totals: &Value) -> String {
    let modes = [("managed", &totals["managed"]), ("byok", &totals["byok"]), ("total", totals)].map(|(mode, sums)| {
        let mut row = sums.clone();
        row["mode"] = json!(mode);
        row
    });
    let limits = totals["limits"].as_object().into_iter().flatten().map(|(name, _)| name.as_str());
    let parts = [
        table::of_fields(totals, &["period_start", "period_end", "currency"]),
        table::of_rows(&modes, &[&["mode"], &SUMS[..]].concat()),
        table::of_fields(&totals["limits"], &Vec::from_iter(limits)),
    ];
    parts.join("\n").trim_end().to_owned() + "\n"
}
