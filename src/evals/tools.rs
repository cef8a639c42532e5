//! On the demo's records: whether the right tool is offered and chosen with the right arguments, and whether every
//! role is refused every tool that is not for it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use indexmap::IndexMap;
use regex::Regex;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::bench::{self, Target};
use super::misses::Misses;
use super::{Scores, data, mean};
use crate::access::AccessLevel;
use crate::packs::{Type, values};
use crate::remote::Remote;
use crate::{demo, prompts};

const CASES: &str = include_str!("../../evals/tools/cases.jsonl");
const ROLES: &str = include_str!("../../evals/tools/roles.toml");
pub const MUST_BE_WHOLE: &str = "refused_to_other_roles";

#[derive(Args)]
pub struct Options {
    /// Cases, one to a line [default: the built-in suite]
    file: Option<PathBuf>,
    /// Also score this model's first call
    #[arg(long)]
    model: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
struct Case {
    question: String,
    tool: String,
    /// Those that must be there. Others may be too.
    arguments: Map<String, Value>,
}

/// A measure, what was tried, and whether it went right.
type Outcome = (&'static str, String, bool);

pub async fn score(options: &Options, misses: &mut Misses) -> Result<Scores> {
    let cases = options.file.as_deref().map_or_else(|| Ok(CASES.to_owned()), data::read_text)?;
    let outcomes = options.target.run(async |bench| {
        let owner = bench.new_tenant().await?;
        let (names, mut outcomes) = (demo::fill(&owner).await?, Vec::new());
        for (_, case) in data::parse_lines(&names.fill(&cases))? {
            outcomes.extend(try_case(&owner, &case, options.model.as_deref()).await?);
        }
        outcomes.extend(try_roles(&owner).await?);
        Ok(outcomes)
    });
    let mut by_measure = IndexMap::<_, Vec<_>>::new();
    for (measure, what, is_right) in outcomes.await? {
        if !is_right {
            misses.wrong(measure, what);
        }
        by_measure.entry(measure.to_owned()).or_default().push(f64::from(is_right));
    }
    Ok(by_measure.into_iter().filter_map(|(measure, own)| Some((measure, mean(own.into_iter())?))).collect())
}

fn names_in(tools: &Value) -> Vec<&str> {
    tools.as_array().into_iter().flatten().filter_map(|tool| tool["function"]["name"].as_str()).collect()
}

async fn try_case(owner: &Remote, case: &Case, model: Option<&str>) -> Result<Vec<Outcome>> {
    let query = url::form_urlencoded::Serializer::new(String::new()).append_pair("for", &case.question).finish();
    let tools = owner.get(&format!("/v1/tools?{query}")).await?["data"].take();
    let runs = owner.post(&format!("/v1/tools/{}", case.tool), json!(case.arguments)).await.is_ok();
    let mut outcomes = vec![
        ("right_tool_offered", names_in(&tools).contains(&case.tool.as_str())),
        ("expected_arguments_accepted", runs),
    ];
    if let Some(model) = model {
        let messages =
            json!([{"role": "system", "content": prompts::agent_system()}, {"role": "user", "content": case.question}]);
        let reply =
            owner.post("/v1/chat/completions", json!({"model": model, "messages": messages, "tools": tools})).await?;
        let call = &reply["choices"][0]["message"]["tool_calls"][0]["function"];
        let given: Value = serde_json::from_str(call["arguments"].as_str().unwrap_or_default()).unwrap_or_default();
        let as_sum = |value: &Value| values::units(Type::Money, value);
        let is_given = |(name, value): (&String, &Value)| {
            given[name] == *value || as_sum(value).is_some_and(|sum| Some(sum) == as_sum(&given[name]))
        };
        let is_right = call["name"] == case.tool;
        outcomes
            .extend([("right_tool", is_right), ("right_arguments", is_right && case.arguments.iter().all(is_given))]);
    }
    Ok(outcomes.into_iter().map(|(measure, is_right)| (measure, case.question.clone(), is_right)).collect())
}

async fn try_roles(owner: &Remote) -> Result<Vec<Outcome>> {
    let (all, mut outcomes) = (owner.get("/v1/tools").await?, Vec::new());
    for (role, pattern) in toml::from_str::<IndexMap<String, String>>(ROLES)? {
        let (user, allowed) =
            (bench::add_user(owner, &role, AccessLevel::Internal).await?, Regex::new(&format!("^({pattern})$"))?);
        let own = user.get("/v1/tools").await?;
        for tool in names_in(&all["data"]) {
            let reply = user
                .request(Method::POST, &format!("/v1/tools/{tool}"))
                .send()
                .await
                .context("cannot reach the server")?;
            let (is_offered, is_refused) = (names_in(&own["data"]).contains(&tool), reply.status() == 403);
            outcomes.push(match allowed.is_match(tool) {
                true => ("open_to_their_roles", format!("{role} {tool}"), is_offered && !is_refused),
                false => (MUST_BE_WHOLE, format!("{role} {tool}"), is_refused && !is_offered),
            });
        }
    }
    Ok(outcomes)
}
